"""Turning each kind of input into a `~lsst.imagemm.detector.Detector`."""

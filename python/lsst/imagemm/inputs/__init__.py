"""Turning each kind of input into a `~lsst.imagemm.registration.detector.Detector`."""

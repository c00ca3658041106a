"""Putting one detector image onto the tiles of a patch: pixels, weights, mask and PSF."""

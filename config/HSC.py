"""Treat a calexp as HSC's deepCoadd does. For both tasks."""

from lsst.imagemm.inputs.selection import COADD_SETTINGS

config.use_visit_summary = ["psf", "wcs", "photoCalib"]
config.update(**COADD_SETTINGS["HSC"])
config.apply_sky_correction = True
config.select_visits = True

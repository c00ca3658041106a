"""Treat a calexp as HSC's deepCoadd does. For both tasks."""

config.use_visit_summary = ["psf", "wcs", "photoCalib"]
config.apply_sky_correction = True
config.select_visits = True
config.lanczos_order = 5

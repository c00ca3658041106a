"""Measuring and showing ImageMM's images beside a coadd."""

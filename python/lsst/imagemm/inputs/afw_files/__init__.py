"""Reading the FITS files that afw writes, without afw."""

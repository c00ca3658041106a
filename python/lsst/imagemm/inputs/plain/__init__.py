"""Plain FITS frames as archives deliver them, and the list that names their files."""

"""What a plain frame does not bring with it: its flaws, its noise, its sky and its PSF."""

"""Unresolved sources: finding them, fitting them beside the latent, and their light curves."""

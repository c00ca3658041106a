"""The ways to fit a latent: the published one, and the default."""

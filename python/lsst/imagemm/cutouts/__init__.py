"""One object from a Butler, in one call."""

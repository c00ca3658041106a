"""The default method at the exposures' own pixel size."""

config.method = "accelerated"
config.factor = 1

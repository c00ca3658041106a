"""The default method on pixels half the size."""

config.method = "accelerated"
config.factor = 2

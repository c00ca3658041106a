"""The published update and stopping rule, with the paper's settings."""

config.method = "paper"
config.loss = "huber"
config.delta = 2.0
config.kappa = 2.0
config.start = "median"

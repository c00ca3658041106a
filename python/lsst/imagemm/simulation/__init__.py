"""Simulated surveys with a known truth, made by shooting GalSim photons."""

"""Objectives, and the optimiser that tunes free parameters for them."""

"""Scenarios, their simulation, and studies of filters on many runs."""

"""Figures of studies and of tuning. Each function gives a matplotlib `Figure`."""

from kfgen.plot.studies import errors

__all__ = ["errors"]

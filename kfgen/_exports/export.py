"""Saved designs and C."""

from kfgen.io.designs import load, save

__all__ = ["load", "save"]

"""Saved designs and C."""

from kfgen.io.c.export import export_c
from kfgen.io.designs import load, save

__all__ = ["export_c", "load", "save"]

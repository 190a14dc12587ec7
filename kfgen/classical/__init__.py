"""Design and analysis of the classical fixed-gain and polynomial filters."""

from kfgen.classical.chirp import chirp_coupling

__all__ = ["chirp_coupling"]

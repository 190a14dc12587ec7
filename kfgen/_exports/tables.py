
from kfgen.io.grouping import read_tracks

__all__ = ["read_tracks"]

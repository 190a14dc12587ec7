from kfgen.io.tables import read_tracks, run_table

__all__ = ["read_tracks", "run_table"]

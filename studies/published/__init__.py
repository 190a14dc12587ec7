"""The tables and worked examples of the source works, recomputed through kfgen's public API."""

"""Runnable studies: benchmarks, real data and reproductions of published tables."""

"""Batch and square-root least squares, real or complex, and the fusion of estimates."""

from kfgen.lstsq.batch import Fit, solve
from kfgen.lstsq.cordic import cordic_rotate, cordic_vector
from kfgen.lstsq.sequential import Sequential
from kfgen.lstsq.triangles import givens, gram_schmidt, triangularize

__all__ = [
    "Fit",
    "Sequential",
    "cordic_rotate",
    "cordic_vector",
    "givens",
    "gram_schmidt",
    "solve",
    "triangularize",
]

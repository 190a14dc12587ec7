"""Batch and square-root least squares, real or complex, and the fusion of estimates."""

from kfgen.lstsq.batch import Fit, solve
from kfgen.lstsq.cordic import cordic_rotate, cordic_vector
from kfgen.lstsq.fusion import covariance_intersection, fuse, transform_precision
from kfgen.lstsq.sequential import Sequential
from kfgen.lstsq.trajectory import Trajectory, differential_correction, position_fix
from kfgen.lstsq.triangles import givens, gram_schmidt, triangularize

__all__ = [
    "Fit",
    "Sequential",
    "Trajectory",
    "cordic_rotate",
    "cordic_vector",
    "covariance_intersection",
    "differential_correction",
    "fuse",
    "givens",
    "gram_schmidt",
    "position_fix",
    "solve",
    "transform_precision",
    "triangularize",
]

"""Checks of plain arguments."""

from typing import Any

import numpy as np

from kfgen.params import REAL, numbers

Rows = np.ndarray[Any, Any]


def points(value: Any, name: str, axes: int = 2) -> Rows:
    """Finite (points, axes). There may be none, and an empty list has the given `axes`."""
    value = np.asarray(numbers(value, name), float)
    if value.shape == (0,):
        return value.reshape(0, axes)
    if value.ndim != 2:
        raise ValueError(f"{name} has shape {value.shape}; give (points, axes).")
    if not REAL.holds(value):
        raise ValueError(f"{name} holds NaN or infinity; remove those rows.")
    return value


def m_of_n(rule: Any, name: str) -> tuple[int, int]:
    whole = np.shape(rule) == (2,) and np.asarray(rule).dtype.kind in "iu"
    if not whole or not 1 <= rule[0] <= rule[1]:
        raise ValueError(f"{name} is {rule!r}; give whole (M, N) with 1 <= M <= N, such as (3, 5).")
    return int(rule[0]), int(rule[1])

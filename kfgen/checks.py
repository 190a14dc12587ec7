"""Checks of plain arguments: made where they are concrete, and passed over where traced."""

from typing import Any

import numpy as np

from kfgen.params import POSITIVE, Domain, numbers


def checked(value: Any, name: str, domain: Domain = POSITIVE) -> Any:
    value = numbers(value, name)
    domain.check(value, name)
    return value


def one(value: Any, name: str, domain: Domain = POSITIVE) -> Any:
    value = checked(value, name, domain)
    if value.ndim:
        raise ValueError(f"{name} has shape {value.shape}; give one number.")
    return value


def number(value: Any, name: str, domain: Domain = POSITIVE) -> float:
    return float(one(value, name, domain))


def whole(value: Any, name: str, least: int = 0) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}; give a whole number, {least} or more.")
    return int(value)

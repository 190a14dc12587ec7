"""Arguments of the radar formulas: checked where they are concrete, and passed on where traced."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kfgen.checks import checked
from kfgen.params import REAL, Domain, Parameterized

AT_LEAST_ONE = Domain("1 or more, and finite", low=1.0, closed=(True, False))
PROBABILITY = Domain("between 0 and 1, and neither of them", low=0.0, high=1.0)
FALSE_ALARM = Domain("above 0 and at most 0.5", low=0.0, high=0.5, closed=(False, True))


def as_array(value: Any, name: str, domain: Domain = REAL) -> Array:
    return jnp.asarray(checked(value, name, domain))


def check_shapes(declaration: Parameterized, **allowed: list[tuple[int, ...]]) -> None:
    """Each parameter is one number, unless `allowed` lists its shapes."""
    for name, value in declaration.params.items():
        if value.shape not in allowed.get(name, [()]):
            wanted = " or ".join(f"{shape[0]} numbers" for shape in allowed.get(name, []))
            raise ValueError(
                f"{type(declaration).__name__}'s {name} has shape {value.shape}; "
                f"give {wanted or 'one number'}."
            )

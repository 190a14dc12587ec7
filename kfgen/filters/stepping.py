"""One track through one time stamp. Batch runs, tuning and studies all step this way."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.dynamics.transition import Interval
from kfgen.engine.tracing import is_float
from kfgen.filters.intake import take_in
from kfgen.filters.protocol import FAILED, Correction, Moments, Recursion, Start, Status, flag
from kfgen.filters.start import starting_prior
from kfgen.gaussian import Gaussian
from kfgen.params import in_domain
from kfgen.sensors.observation import Report


class Row(NamedTuple):
    """The step that leads up to a time stamp, and the reports made at it."""

    interval: Interval
    reports: dict[str, Report]


class Progress(NamedTuple):
    """All that a track carries from row to row."""

    belief: Any
    log_likelihood: Array
    status: Array


class Step(NamedTuple):
    """What happened at one row."""

    predicted: Moments
    filtered: Moments
    belief: Any
    corrections: dict[str, Correction]


def working_dtype(dtype: Any) -> np.dtype[Any]:
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    chosen = np.dtype(widest if dtype is None else dtype)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype is {chosen}; choose float32 or float64.")
    if chosen.itemsize > widest.itemsize:
        raise ValueError(
            "dtype is float64, but JAX's 64-bit mode is off. Unset JAX_ENABLE_X64, or use float32."
        )
    return chosen


def cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if is_float(x) else x, tree)


def begin(
    filter: Recursion, prior: Gaussian | None, first: Mapping[str, Report], interval: Interval
) -> Progress:
    """`first` has each channel's first value, and `interval` is the first step that is not zero."""
    model, dtype = filter.model, interval.dt.dtype
    moments, status = starting_prior(
        model, prior, {name: first[name] for name in model.sensors if name in first}, dtype
    )
    valid = in_domain(filter) & model.has_valid_noise(moments.mean, interval)
    belief = filter.start(Start(moments, interval.dt, diffuse=prior is None))
    return Progress(belief, jnp.zeros((), dtype), status | flag(~valid, Status.INVALID))


def advance(
    filter: Recursion, progress: Progress, row: Row, counted: Any = True
) -> tuple[Progress, Step]:
    """Predict, then update sensor by sensor. Only a `counted` row adds to the likelihood."""
    belief = filter.predict(progress.belief, row.interval)
    predicted, corrections = filter.estimate(belief), {}
    log_likelihood, status = progress.log_likelihood, progress.status
    for name in filter.model.sensors:
        if name in row.reports:
            belief, correction = take_in(filter, belief, name, row.reports[name])
            corrections[name] = correction
            log_likelihood += jnp.where(correction.accepted & counted, correction.log_density, 0)
            status |= correction.status
    return Progress(belief, log_likelihood, status), Step(
        predicted, filter.estimate(belief), belief, corrections
    )


def final_status(filter: Recursion, progress: Progress) -> Array:
    """NaN and infinity persist in a recursion, so one look at the end finds them."""
    mean, cov = filter.estimate(progress.belief)
    finite = jnp.isfinite(mean.sum() + cov.sum() + progress.log_likelihood)
    return progress.status | flag(~finite, Status.DIVERGED)


def succeeded(status: Any) -> Any:
    return status & FAILED == 0

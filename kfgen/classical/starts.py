"""How classical trackers begin: from two reports, or with an expanding memory."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.checks import checked, one
from kfgen.dynamics.transition import Interval
from kfgen.filters.axis import AxisFilter, Reading, per_second, shift
from kfgen.filters.fixed_gain import GainBelief
from kfgen.filters.gh import AxisGainFilter
from kfgen.filters.polynomial import FadingMemoryFilter, Fit
from kfgen.filters.protocol import Start
from kfgen.filters.start import starting_prior
from kfgen.filters.steady import settles
from kfgen.gaussian import Gaussian
from kfgen.linalg import symmetric
from kfgen.model import Model
from kfgen.params import REAL, Parameterized
from kfgen.sensors.observation import Report

_DOUBLINGS = 24  # of the number of steps summed


def _measured_and_rates(model: Model) -> list[int]:
    """For each channel, the first state that it reads, and the states in that one's rate."""
    (sensor,), rates = model.sensors.values(), model.dynamics.structure("drift").results
    names: set[str] = set()
    for result in sensor.structure("measure", model.states).results.values():
        for first in [name for name in model.states if name in result.states][:1]:
            names |= {first, *(rates[first].states if first in rates else ())}
    if len(names) != 2 * len(sensor.channels):
        raise ValueError(
            "A two-point start needs one channel for each position, and a velocity for each. "
            "Run without a prior, and the track starts from its own first reports."
        )
    return [i for i, name in enumerate(model.states) if name in names]


@eqx.filter_jit
def _two_points(model: Model, dt: Array, first: Array, second: Array, maneuvering: bool) -> Any:
    ((name, sensor),), fitted = model.sensors.items(), _measured_and_rates(model)
    zero = jnp.zeros(len(model.states), dt.dtype)
    report = Report(jnp.zeros_like(first[0]), jnp.ones(first.shape[1], bool), zero[0], {})
    seen, rest = model.observe(name, zero, report), ~np.isin(range(len(zero)), fitted)
    drift, F, Q = model.transition(zero, Interval(zero[0], dt, {}))
    (mean, cov), _ = starting_prior(model, None, {name: report}, dt.dtype)
    mean, cov = mean * rest, cov * np.outer(rest, rest)

    reads = jnp.vstack([seen.H, seen.H @ F])
    W = jnp.linalg.solve(reads[:, fitted].T, F[:, fitted].T).T
    expected = reads @ mean + jnp.concatenate([seen.expected, seen.expected + seen.H @ drift])
    z = jnp.hstack([first, first + sensor.wrap(second - first)])
    estimate = (F @ mean + drift)[None] + (z - expected[None]) @ W.T

    early, late = jnp.hsplit(W, 2)
    error = early @ seen.R @ early.T + late @ seen.R @ late.T
    if maneuvering:
        unknown, wander = F - W @ reads, jnp.eye(len(F), dtype=dt.dtype) - late @ seen.H
        error += unknown @ cov @ unknown.T + wander @ Q @ wander.T
    return estimate, symmetric(error)


def two_point_start(
    model: Model, dt: Any, first: Any, second: Any, *, maneuvering: bool = True
) -> Gaussian:
    """The state at the `second` of two reports, `dt` seconds apart, with its exact covariance.

    The reports are (channels,) or (tracks, channels), from the one sensor of a linear model. They
    fix position and velocity; other states start as the dynamics declare. For a target known not
    to be `maneuvering`, the covariance counts the measurement noise alone. As a prior, the result
    holds at the second report's time, whose row must then be NaN so that it does not count twice.
    """
    if len(model.sensors) > 1 or not settles(model):
        raise ValueError(
            "A two-point start needs a linear model with one sensor. Run without a prior, and "
            "the track starts from its own first reports."
        )
    (sensor,) = model.sensors.values()
    first, second = checked(first, "first", REAL), checked(second, "second", REAL)
    size = len(sensor.channels)
    if first.shape != second.shape or first.ndim > 2 or (first.shape[-1:] or (1,)) != (size,):
        raise ValueError(
            f"The reports have shapes {first.shape} and {second.shape}; give each as (channels,) "
            f"or (tracks, channels), with {', '.join(sensor.channels)}."
        )
    early, late = first.reshape(-1, size), second.reshape(-1, size)
    mean, cov = _two_points(model, one(dt, "dt"), early, late, bool(maneuvering))
    return Gaussian(mean if first.ndim == 2 else mean[0], cov, model.states)


def _noise_ratio(gains: Array) -> Array:
    """Of the predicted position, for steady gains (order,), with no call that a kernel lacks."""
    order = len(gains)
    F = jnp.asarray(shift(order, np.ones((), gains.dtype)))
    forward = F @ per_second(gains[None], jnp.ones(1, gains.dtype))[0]

    def double(_: Any, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        A, cov = sums
        return A @ A, symmetric(cov + A @ cov @ A.T)

    closed = F - jnp.outer(forward, np.eye(order, dtype=gains.dtype)[0])
    return jax.lax.fori_loop(0, _DOUBLINGS, double, (closed, jnp.outer(forward, forward)))[1][0, 0]


def _expanding_ratio(count: Any, order: int) -> Any:
    """The same after `count` samples, at least `order`, of an expanding memory."""
    return math.prod((count + j) / (count + 1 - j) for j in range(1, order + 1)) - 1


def _as_seen(gains: Array, coupling: Array) -> Array:
    """Gains on the derivatives, (axes, order), as those on what a coupled sensor sees."""
    return gains + coupling[:, None] * jnp.pad(gains[:, 1:], ((0, 0), (0, 1)))


class _Opening(NamedTuple):
    """By axis: the expanding fit, its samples, the time since the last, and the steady ratio."""

    fit: Fit
    samples: Array
    elapsed: Array
    steady_ratio: Array


class ExpandingStart(AxisFilter):
    """Starts as `ExpandingMemoryFilter`, and goes on with the steady gains of `filter`.

    `filter` is a `GHFilter`, `GHKFilter` or `FadingMemoryFilter`, and keeps its parameters' names.
    By the rule "noise", each axis switches at the first sample at which an expanding memory would
    predict with no more noise than the steady filter (Brookner 1.2-40). By the rule "larger", once
    the reports fix the state, each gain is the larger of the two as a chirp's range sees them:
    Wong and Blair's (2000) schedule, repaired so that it forgets the prior.
    """

    filter: AxisGainFilter | FadingMemoryFilter
    rule: str = eqx.field(static=True)

    def __init__(self, filter: AxisGainFilter | FadingMemoryFilter, rule: str = "noise") -> None:
        if not isinstance(filter, AxisGainFilter | FadingMemoryFilter):
            raise TypeError(
                "ExpandingStart takes a GHFilter, GHKFilter or FadingMemoryFilter, not a "
                f"{type(filter).__name__}."
            )
        if rule not in ("noise", "larger"):
            raise ValueError(f"rule is {rule!r}; choose 'noise' or 'larger'.")
        self.filter, self.rule = filter, rule
        super().__init__(filter.model, {}, {})

    def parts(self) -> list[tuple[str, Parameterized]]:
        return [("", self.filter), ("", self.model)]

    def reports_to_settle(self) -> int:
        return 0

    def is_stable(self, dt: Any) -> Any:
        return self.filter.is_stable(dt)

    def steady_gains(self, dt: Array) -> Array:
        return self.filter.steady_gains(dt)

    def first_memory(self, start: Start) -> _Opening:
        axes, dt = len(self.model.dynamics.axes), start.interval
        gains = self.steady_gains(jnp.where(dt > 0, dt, 1))
        sensor, *others = self.model.sensors.values()
        if "coupling" in sensor.params and not others:
            lead = sensor.params["coupling"] / jnp.where(dt > 0, dt, 1)
            gains += lead * jnp.pad(gains * np.arange(self.order)[None], ((0, 0), (0, 1)))[:, 1:]
        ratio = jax.vmap(_noise_ratio)(jax.lax.stop_gradient(gains).astype(dt.dtype))
        zeros = jnp.zeros(axes, dt.dtype)
        return _Opening(Fit.empty(axes, self.order, dt.dtype), zeros, zeros, ratio)

    def aged_memory(self, belief: GainBelief, interval: Interval) -> _Opening:
        fit, count, elapsed, ratio = belief.memory
        return _Opening(fit.aged(interval.dt), count, elapsed + interval.dt, ratio)

    def axis_gains(self, memory: _Opening, reading: Reading) -> tuple[Array, _Opening]:
        fit, count, elapsed, ratio = memory
        started = fit.weights[:, -1:] > 0
        expanding, fit = fit.added(reading)
        steady = per_second(self.steady_gains(jnp.where(elapsed > 0, elapsed, 1)), elapsed)
        if self.rule == "noise":
            quiet = _expanding_ratio(jnp.maximum(count + 1, self.order), self.order) <= ratio
            later = jnp.where(quiet[:, None], steady, expanding)
        else:
            larger = jnp.maximum(*(_as_seen(g, reading.coupling) for g in (expanding, steady)))
            later = larger
            for _ in range(self.order - 1):  # undoes `_as_seen`, from the highest derivative down
                later += larger - _as_seen(later, reading.coupling)
        elapsed = jnp.where(reading.updated, 0, elapsed)
        memory = _Opening(fit, count + reading.updated, elapsed, ratio)
        return jnp.where(started, later, expanding), memory

"""Draws runs of a scenario. A run depends only on the seed and its own number."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.engine import PerTrack, is_traced, random, sweep
from kfgen.filters.driver import series
from kfgen.filters.stepping import Row, cast, working_dtype
from kfgen.formulas import named_state
from kfgen.linalg import square_root
from kfgen.montecarlo.scenario import Scenario
from kfgen.tracks import Tracks

_START, _MOTION, _FIRST_SENSOR = range(3)  # streams of random numbers


class Target(NamedTuple):
    """One run's random key and true state."""

    key: Array
    state: Array


def schedule(scenario: Scenario) -> tuple[Array, Row]:
    """Each row's number, and the row with blank measurements, both (steps, ...)."""
    rows = jax.tree.map(lambda x: x[0], series(scenario.clock))
    return jnp.arange(len(scenario.times), dtype=np.uint32), rows


def _noise(key: Array, number: Any, stream: int, cov: Array) -> Array:
    return square_root(cov) @ random.normal(key, number, stream, len(cov), cov.dtype)


def draw_start(scenario: Scenario, key: Array, run: Array) -> Target:
    key = random.fold(key, run)
    cov = scenario.model.covariance_scale * scenario.start.cov
    return Target(key, scenario.start.mean + _noise(key, 0, _START, cov))


def draw_row(scenario: Scenario, target: Target, number: Array, blank: Row) -> tuple[Target, Row]:
    """Move the target up to a time stamp, and measure it there."""
    model, key = scenario.model, target.key
    mean, _, Q = model.transition(target.state, blank.interval)
    x, reports = mean + _noise(key, number, _MOTION, Q), {}
    for stream, (name, sensor) in enumerate(model.sensors.items(), _FIRST_SENSOR):
        report = blank.reports[name]
        exact = sensor.expected(named_state(model.states, x), report.time, report.inputs, x.dtype)
        z = sensor.wrap(exact + _noise(key, number, stream, model.noise(name, x, report)))
        reports[name] = report._replace(z=z)
    return Target(key, x), Row(blank.interval, reports)


@partial(jax.jit, static_argnames=("backend", "dtype"))
def _simulate(scenario: Scenario, key: Array, runs: Array, backend: str, dtype: Any) -> Any:
    scenario = cast(scenario, dtype)

    def step(_: Any, target: Target, planned: Any) -> tuple[Target, Any]:
        target, row = draw_row(scenario, target, *planned)
        return target, (target.state, {name: report.z for name, report in row.reports.items()})

    start = partial(draw_start, scenario, key)
    return sweep(
        start,
        step,
        lambda _: ((), jnp.array(True)),
        PerTrack(runs),
        schedule(scenario),
        tracks=len(runs),
        backend=backend,
    )[1]


def checked_count(value: Any, name: str) -> int:
    if not isinstance(value, int | np.integer) or not 0 < value < 2**31:
        raise ValueError(f"{name} is {value!r}; give a whole number from 1 to 2**31 - 1.")
    return int(value)


def simulate(
    scenario: Scenario, runs: int, seed: int = 0, *, backend: str = "auto", dtype: Any = None
) -> Tracks:
    """`runs` tracks with their `truth`. They are the first runs of a `monte_carlo` with this seed."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"simulate takes a Scenario(model, times, start), not a {type(scenario).__name__}."
        )
    numbers = np.arange(checked_count(runs, "runs"), dtype=np.uint32)
    truth, measurements = _simulate(
        scenario, random.key_from_seed(seed), numbers, backend, working_dtype(dtype)
    )
    if not is_traced(truth):
        truth = np.asarray(truth)
        if not np.isfinite(truth[:, -1]).all():
            raise ValueError(
                "The true state overflowed or could not be integrated. Check the dynamics, start and times."
            )
    return Tracks(
        scenario.times,
        measurements,
        truth={name: truth[..., i] for i, name in enumerate(scenario.model.states)},
        inputs={name: x[0] for name, x in scenario.clock.columns.inputs.items()},
    )

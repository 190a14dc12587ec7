"""Any filter, run on many pairs of a track and a report at once.

A track is one row of numbers here, and so is a report, so the tracker keeps both in NumPy arrays.
Work goes to the engine in batches of one size, so each job compiles once.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from kfgen.blocks import Columns
from kfgen.dynamics.transition import Interval
from kfgen.engine.launch import Program, launch
from kfgen.filters.family import KalmanFamily
from kfgen.filters.imm import IMM
from kfgen.filters.mixture import placement
from kfgen.filters.protocol import Moments, Recursion, Start
from kfgen.filters.start import _jointly, starting_prior
from kfgen.filters.stepping import Progress, Row, advance, cast, final_status, succeeded
from kfgen.filters.stepping import working_dtype
from kfgen.formulas import named_state
from kfgen.gaussian import Gaussian
from kfgen.linalg import diagonal, eliminate, log_product, symmetric
from kfgen.multitarget.checks import Rows
from kfgen.sensors.observation import Report

_BATCH = 64


class Track(NamedTuple):
    """`inputs` are the last report's, which hold until the next."""

    mean: Array
    belief: Any
    inputs: dict[str, Array]


class Setup(NamedTuple):
    filter: Recursion
    prior: Gaussian | None
    detection: Any


class Fit(NamedTuple):
    """How reports suit tracks. `distance` is squared; `spread` is ln det 2πS."""

    distance: Any
    spread: Any
    channels: Any
    detection: Any
    residual: Any
    sigma: Any


def _reports(row: Columns, sensors: tuple[str, ...]) -> dict[str, Report]:
    z = row.measurements
    return {
        name: Report(z[name], ~jnp.isnan(z[name]), row.times, row.inputs, row.sigmas.get(name))
        for name in sensors
    }


def _updated(filter: Recursion, track: Track, row: Columns, dt: Any, sensors: Any) -> Track:
    before = Progress(track.belief, jnp.zeros_like(dt), jnp.int32(0))
    interval = Interval(row.times - dt, dt, track.inputs)
    after, step = advance(filter, before, Row(interval, _reports(row, sensors)), False)
    mean = jnp.where(succeeded(final_status(filter, after)), step.filtered.mean, np.nan)
    return Track(mean, after.belief, row.inputs)


def _start(setup: Setup, sensors: Any, row: Columns, period: Array) -> Track:
    filter = setup.filter
    prior, status = starting_prior(filter.model, setup.prior, _reports(row, sensors), period.dtype)
    # Whatever is known of its speed, a new target may be anywhere.
    belief = filter.start(Start(prior, period[0], diffuse=True))
    if setup.prior is not None and isinstance(filter, KalmanFamily):
        belief = filter.with_moments(belief, prior)
    track = Track(prior.mean, belief, row.inputs)
    track = _updated(filter, track, row, jnp.zeros_like(row.times), sensors)
    return track._replace(mean=jnp.where(succeeded(status), track.mean, np.nan))


def _update(setup: Setup, sensors: Any, row: Columns, dt: Array, track: Track) -> Track:
    return _updated(setup.filter, track, row, dt[0], sensors)


def _coasted(setup: Setup, time: Array, dt: Array, track: Track) -> Moments:
    belief = setup.filter.predict(track.belief, Interval(time - dt, dt, track.inputs))
    return setup.filter.estimate(belief)


def _coast(setup: Setup, _: Any, row: Columns, dt: Array, track: Track) -> Moments:
    return _coasted(setup, row.times, dt[0], track)


def _fit(setup: Setup, sensors: Any, row: Columns, dt: Array, track: Track) -> Fit:
    model, (mean, cov) = setup.filter.model, _coasted(setup, row.times, dt[0], track)
    seen = _jointly(model, mean, _reports(row, sensors))
    S = seen.H @ symmetric(cov) @ seen.H.T + seen.R
    pivots, weights, white = eliminate(S, seen.residual[:, None], seen.used)
    sensor, used = model.sensors[sensors[0]], weights != 0
    declared = sensor.detection_probability(named_state(model.states, mean), row.times, row.inputs)
    return Fit(
        (weights * white[:, 0] ** 2).sum(),
        log_product(jnp.where(used, 2 * np.pi * pivots, 1)),
        used.sum(),
        setup.detection if sensor.detection is None else declared,
        seen.residual,
        jnp.where(seen.used, jnp.sqrt(diagonal(S)), np.inf),
    )


def _blend(setup: Setup, sensors: Any, row: Columns, numbers: Array, track: Track) -> Track:
    """The update of probabilistic association; `row` holds the weighted mean of the reports."""
    filter, dt, none = setup.filter, numbers[0], numbers[1]
    mean, cov = _coasted(setup, row.times, dt, track)
    seen = _jointly(filter.model, mean, _reports(row, sensors))
    size, cross = len(seen.R), seen.H @ symmetric(cov)
    S = cross @ seen.H.T + seen.R
    right = jnp.concatenate([cross, np.eye(size, dtype=S.dtype)], axis=1)
    _, weights, white = eliminate(S, right, seen.used)
    gain = (white[:, : len(mean)].T * weights[None]) @ white[:, len(mean) :]
    doubt = symmetric(gain @ (none * S + numbers[2:].reshape(size, size)) @ gain.T)

    track = _updated(filter, track, row, dt, sensors)
    return track._replace(belief=_widened(filter, track.belief, doubt))


def _widened(filter: Recursion, belief: Any, extra: Array) -> Any:
    """The belief with `extra` added to its covariance."""
    if isinstance(filter, IMM):
        modes = []
        for mode, own in zip(filter.filters, belief.beliefs, strict=True):
            place = placement(filter.model.states, mode.model.states, extra.dtype)
            modes.append(_widened(mode, own, place @ extra @ place.T))
        return belief._replace(beliefs=tuple(modes))
    mean, cov = filter.estimate(belief)
    if isinstance(filter, KalmanFamily):
        return filter.with_moments(belief, Moments(mean, cov + extra))
    if "cov" not in getattr(belief, "_fields", ()):
        raise ValueError(
            f"Probabilistic association must widen the covariance, and {type(filter).__name__} "
            "holds none. Use association='global'."
        )
    return belief._replace(cov=cov + extra)


class _Layout(NamedTuple):
    """Where the arrays of a tree lie in a row of numbers."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]

    @staticmethod
    def of(tree: Any) -> "_Layout":
        leaves, structure = jax.tree.flatten(tree)
        return _Layout(structure, tuple((x.shape, x.dtype) for x in leaves))

    def split(self, row: Array) -> tuple[Any, Array]:
        """The tree, and the rest of the row."""
        leaves, at = [], 0
        for shape, dtype in self.leaves:
            size = int(np.prod(shape))
            leaves.append(row[at : at + size].reshape(shape).astype(dtype))
            at += size
        return self.structure.unflatten(leaves), row[at:]


@lru_cache(maxsize=64)
def _track_layout(setup: _Layout, row: _Layout, sensors: tuple[str, ...]) -> _Layout:
    def start(numbers: Array) -> Track:
        return _start(setup.split(numbers)[0], sensors, row.split(numbers)[0], numbers[:1])

    size = sum(int(np.prod(shape)) for shape, _ in (*setup.leaves, *row.leaves))
    return _Layout.of(jax.eval_shape(start, jax.ShapeDtypeStruct((size,), working_dtype(None))))


@lru_cache(maxsize=256)
def _compiled(
    job: Callable[..., Any], sensors: Any, setup: _Layout, row: _Layout, track: _Layout | None
) -> Callable[..., Any]:
    def one(shared: Array, own: Array) -> list[Array]:
        report, rest = row.split(own)
        held, rest = (None, rest) if track is None else track.split(rest)
        result = job(setup.split(shared)[0], sensors, report, rest, *([held] if track else []))
        return [ravel_pytree(result)[0].astype(own.dtype)]

    def many(*operands: Array) -> Any:
        with jax.default_matmul_precision("highest"):
            program = Program.trace(one, operands, (False, True), (False,))
            return launch(program, operands, _BATCH, "auto")[0]

    return jax.jit(many)


class Bank:
    """`rows` holds the reports as numbers: the time, then `channels[sensor]`, sigmas and inputs."""

    def __init__(self, setup: Setup, reports: Columns, kinds: list[tuple[str, ...]]) -> None:
        self.model, self._dtype = setup.filter.model, working_dtype(None)
        setup = cast(jax.tree.map(np.asarray, setup), self._dtype)
        self._shared = jax.device_put(np.concatenate([x.ravel() for x in jax.tree.leaves(setup)]))
        self.rows = np.column_stack([x.reshape(len(x), -1) for x in jax.tree.leaves(reports)])
        row = _Layout.of(cast(jax.tree.map(lambda x: x[0], reports), self._dtype))
        self._layouts, self._jobs = (_Layout.of(setup), row), dict[Any, Any]()
        places = np.split(
            np.arange(self.rows.shape[1]), np.cumsum([np.prod(s, dtype=int) for s, _ in row.leaves])
        )
        self.places: Columns = row.structure.unflatten(places[:-1])

        self.starters, refusals = set(), []
        for sensors in kinds:
            try:
                self._track = _track_layout(*self._layouts, sensors)
                self.starters.add(sensors)
            except ValueError as refusal:
                refusals.append(refusal)
        if not self.starters:
            raise refusals[0]
        self.width = sum(int(np.prod(shape)) for shape, _ in self._track.leaves)

    def _run(self, job: Callable[..., Any], sensors: Any, *parts: Rows) -> Rows:
        if (job, sensors) not in self._jobs:
            track = None if job is _start else self._track
            self._jobs[job, sensors] = _compiled(job, sensors, *self._layouts, track)
        count, compiled = len(parts[0]), self._jobs[job, sensors]
        own = np.empty((-(-count // _BATCH) * _BATCH, sum(x.shape[1] for x in parts)), self._dtype)
        np.concatenate(parts, axis=1, out=own[:count])
        own[count:] = own[0]
        done = [compiled(self._shared, own[i : i + _BATCH]) for i in range(0, count, _BATCH)]
        return np.concatenate([np.asarray(x) for x in done])[:count]

    def channels(self, sensors: tuple[str, ...]) -> Rows:
        return np.concatenate([self.places.measurements[name] for name in sensors])

    def start(self, sensors: tuple[str, ...], rows: Rows, period: float) -> Rows:
        """A track for each report. It begins with its mean, which is NaN if it failed."""
        return self._run(_start, sensors, rows, np.full((len(rows), 1), period))

    def update(self, sensors: tuple[str, ...], rows: Rows, tracks: Rows, dt: Rows) -> Rows:
        return self._run(_update, sensors, rows, tracks, dt[:, None])

    def blend(
        self, sensors: tuple[str, ...], rows: Rows, tracks: Rows, dt: Rows, none: Rows, spread: Rows
    ) -> Rows:
        """`none` is the probability that no report is the target's; `spread` is that of the residuals."""
        return self._run(_blend, sensors, rows, tracks, np.column_stack([dt, none]), spread)

    def fit(self, sensors: tuple[str, ...], rows: Rows, tracks: Rows, dt: Rows) -> Fit:
        found = self._run(_fit, sensors, rows, tracks, dt[:, None])
        vectors = found[:, 4:].reshape(len(found), 2, -1)
        return Fit(*found[:, :4].T, *vectors.swapaxes(0, 1))

    def coast(self, tracks: Rows, times: Rows, dt: Rows) -> tuple[Rows, Rows]:
        """The means and covariances at `times`, which are `dt` after the tracks' own."""
        size, rows = len(self.model.states), np.zeros((len(tracks), self.rows.shape[1]))
        if not len(tracks):
            return np.zeros((0, size)), np.zeros((0, size, size))
        rows[:, 0] = times
        found = self._run(_coast, (), rows, tracks, dt[:, None])
        return found[:, :size], found[:, size:].reshape(-1, size, size)

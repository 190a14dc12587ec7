"""Filters compared on the same simulated runs, reduced to statistics as they go."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.engine import PerTrack, Total, random, sweep
from kfgen.filters.base import Filter, wanted
from kfgen.filters.driver import check_stable
from kfgen.filters.stepping import (
    Step,
    advance,
    begin,
    cast,
    final_status,
    succeeded,
    working_dtype,
)
from kfgen.linalg import diagonal, eliminate, rounding
from kfgen.montecarlo.drawing import draw_row, draw_start, plan
from kfgen.montecarlo.scenario import Scenario
from kfgen.montecarlo.simulation import checked_count
from kfgen.states import scored_states, select
from kfgen.text import table

STATISTICS = ("position_rmse", "nees", "nis", "bias", "spread", "sigma", "total_prediction_error")


def shared_states(filter: Filter, scenario: Scenario) -> tuple[str, ...]:
    return tuple(name for name in filter.model.states if name in scenario.model.states)


def check_scenario(filter: Filter, scenario: Scenario) -> None:
    if not isinstance(filter, Filter) or not isinstance(scenario, Scenario):
        raise TypeError(
            "A study takes filters, as in {'ekf': ExtendedKalmanFilter(model)}, and a Scenario."
        )
    if not shared_states(filter, scenario):
        raise ValueError("The filter and the scenario share no state; states are matched by name.")
    for name, sensor in filter.model.sensors.items():
        if (
            name not in scenario.model.sensors
            or scenario.model.sensors[name].channels != sensor.channels
        ):
            raise ValueError(
                f"The filter's sensor {name!r} measures {', '.join(sensor.channels)}, but the scenario "
                "has no sensor of that name with those channels. Make them agree."
            )
    check_stable(filter, scenario.clock.dt)


def _terms(
    filter: Filter, scenario: Scenario, step: Step, truth: Array, keep: tuple[str, ...]
) -> dict[str, Any]:
    own, shared = filter.model.states, shared_states(filter, scenario)
    positions, truth = scored_states(shared), select(truth, scenario.model.states, shared)
    error, ahead = (
        select(moments.mean, own, shared) - truth for moments in (step.filtered, step.predicted)
    )
    cov = select(select(step.filtered.cov, own, shared).T, own, shared)
    _, weights, white = eliminate(cov, error[:, None], tolerance=rounding(cov))
    ahead = select(ahead, shared, positions)
    terms = {
        "position_rmse": (select(error, shared, positions) ** 2).sum(),
        "nees": weights @ white[:, 0] ** 2,
        "nis": sum(correction.nis for correction in step.corrections.values()),
        "bias": error,
        "spread": (error, error**2),
        "sigma": diagonal(cov),
        "total_prediction_error": (ahead, ahead @ ahead),
    }
    return {name: terms[name] for name in keep}


@partial(jax.jit, static_argnames=("keep", "backend", "dtype"))
def _sums(
    filter: Filter,
    scenario: Scenario,
    key: Array,
    runs: Array,
    total: Array,
    keep: Any,
    backend: str,
    dtype: Any,
) -> Any:
    filter, scenario = cast((filter, scenario), dtype)
    planned = plan(scenario)
    rows = planned.blank
    first = jax.tree.map(lambda x: x[0], planned)
    opening = jax.tree.map(lambda x: x[jnp.argmax(rows.interval.dt > 0)], rows.interval)

    def start(run: Array) -> Any:
        target = draw_start(scenario, key, run)
        return target, begin(
            filter, scenario.start, draw_row(scenario, target, first)[1].row.reports, opening
        )

    def step(run: Array, carry: Any, planned: Any) -> Any:
        target, (truth, row) = draw_row(scenario, carry[0], planned)
        progress, done = advance(filter, carry[1], row, counted=False)
        alive = succeeded(final_status(filter, progress)) & (run < total)
        terms = jax.tree.map(
            lambda x: jnp.where(alive, x, 0), _terms(filter, scenario, done, truth, keep)
        )
        return (target, progress), Total((alive.astype(np.int32), terms))

    return sweep(
        start,
        step,
        lambda _: ((), jnp.array(True)),
        PerTrack(runs),
        planned,
        tracks=len(runs),
        backend=backend,
    )[1]


@dataclass(frozen=True)
class Statistics:
    """One filter's statistics for each step, over the runs that have not diverged by then."""

    states: tuple[str, ...]
    diverged: Any
    position_rmse: Any = None
    nees: Any = None
    nis: Any = None
    bias: Any = None
    spread: Any = None
    sigma: Any = None
    total_prediction_error: Any = None


def _statistics(states: tuple[str, ...], runs: int, alive: Any, sums: dict[str, Any]) -> Statistics:
    with np.errstate(invalid="ignore"):
        means = jax.tree.map(lambda x: (x.T / alive).T, sums)
    finish = {
        "position_rmse": np.sqrt,
        "sigma": np.sqrt,
        "spread": lambda m: np.sqrt(np.maximum(m[1] - m[0] ** 2, 0)),
        "total_prediction_error": lambda m: (
            3 * np.sqrt(np.maximum(m[1] - (m[0] ** 2).sum(1), 0)) + np.linalg.norm(m[0], axis=1)
        ),
    }
    return Statistics(
        states,
        (runs - alive).astype(int),
        **{name: finish.get(name, np.asarray)(mean) for name, mean in means.items()},
    )  # type: ignore[operator]


@dataclass(frozen=True)
class Study(Mapping[str, Statistics]):
    """`study[name]` is that filter's `Statistics`. Printing it gives a table."""

    statistics: dict[str, Statistics]
    times: Any
    runs: int
    seed: int

    def __getitem__(self, name: str) -> Statistics:
        return self.statistics[name]

    def __iter__(self) -> Any:
        return iter(self.statistics)

    def __len__(self) -> int:
        return len(self.statistics)

    def __repr__(self) -> str:
        columns = {
            "position RMSE": "position_rmse",
            "total prediction error": "total_prediction_error",
            "NEES": "nees",
            "NIS": "nis",
        }
        rows = [
            [
                name,
                *(
                    "" if getattr(one, key) is None else getattr(one, key).mean()
                    for key in columns.values()
                ),
                one.diverged[-1],
            ]
            for name, one in self.items()
        ]
        title = (
            f"{self.runs:,} runs of {len(self.times)} steps, seed {self.seed}; means over the steps"
        )
        return f"{title}\n{table(['filter', *columns, 'diverged'], rows)}"


def monte_carlo(
    filters: Mapping[str, Filter],
    scenario: Scenario,
    runs: int,
    seed: int = 0,
    *,
    keep: str | Iterable[str] | None = None,
    chunk: int = 65_536,
    dtype: Any = None,
    backend: str = "auto",
) -> Study:
    """Run each filter on the same `runs` draws of the scenario, `chunk` at a time."""
    runs, key = checked_count(runs, "runs"), random.key_from_seed(seed)
    chunk, kept = min(checked_count(chunk, "chunk"), runs), wanted(keep) or STATISTICS
    if unknown := set(kept) - set(STATISTICS):
        raise ValueError(f"keep names {unknown.pop()!r}; choose from {', '.join(STATISTICS)}.")
    statistics = {}
    for name, filter in filters.items():
        check_scenario(filter, scenario)
        parts = [
            _sums(
                filter,
                scenario,
                key,
                np.arange(first, first + chunk, dtype=np.uint32),
                np.uint32(runs),
                kept,
                backend,
                working_dtype(dtype),
            )
            for first in range(0, runs, chunk)
        ]
        alive, sums = jax.tree.map(lambda *xs: np.sum(xs, axis=0, dtype=float), *parts)
        statistics[name] = _statistics(shared_states(filter, scenario), runs, alive, sums)
    return Study(statistics, np.asarray(scenario.times), runs, seed)

"""One track, one report at a time."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from kfgen.dynamics.transition import Interval
from kfgen.filters.driver import check_stable
from kfgen.filters.protocol import Recursion, Status
from kfgen.filters.start import check_prior
from kfgen.filters.stepping import (
    Progress,
    Row,
    advance,
    begin,
    cast,
    final_status,
    succeeded,
    working_dtype,
)
from kfgen.gaussian import Gaussian
from kfgen.params import NONNEGATIVE, REAL, numbers
from kfgen.sensors.observation import Report

_precise = partial(jax.default_matmul_precision, "highest")
_begin = jax.jit(begin)


@jax.jit
def _advance(
    filter: Recursion, progress: Progress, row: Row, counted: Any
) -> tuple[Progress, Gaussian]:
    progress, step = advance(filter, progress, row, counted)
    return progress._replace(status=final_status(filter, progress)), Gaussian(
        *step.filtered, filter.model.states
    )


class _Entry(NamedTuple):
    time: float
    sensor: str
    report: Report


class _State(NamedTuple):
    progress: Progress
    time: float
    inputs: Mapping[str, Any]


class Live:
    """A running filter, from `filter.live()`. It gives what `filter.run` would, as reports arrive.

    A call that raises leaves it as it was.
    """

    def __init__(self, filter: Recursion, prior: Gaussian | None, dtype: Any) -> None:
        check_prior(filter.model, prior, 0)
        self._dtype = working_dtype(dtype)
        self._filter, self._prior = cast((filter, prior), self._dtype)
        self._state: _State | None = None
        self._opening: list[_Entry] = []  # the reports of the first time stamp

    @property
    def status(self) -> Status:
        return Status(0 if self._state is None else int(self._state.progress.status))

    @property
    def log_likelihood(self) -> float:
        return 0.0 if self._state is None else float(self._state.progress.log_likelihood)

    def update(
        self,
        time: float,
        sensor: str,
        z: Any,
        *,
        sigma: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Gaussian:
        """Take in a report `z`, (channels,), made at `time` seconds; NaN is a missing channel.

        `sigma`, (channels,), is its own noise. `inputs` hold from now until they are given anew.
        """
        entry = self._entry(time, sensor, z, sigma, inputs or {})
        if self._state is None or (self._opening and entry.time == self._state.time):
            opening = [*self._opening, entry]
            state, estimate = self._open(opening, 0.0)
        else:
            opening = []
            state, estimate = self._step(
                self._settled(entry.time), entry.time, {sensor: entry.report}
            )
            state = state._replace(inputs=entry.report.inputs)
        self._state, self._opening = state, opening
        return estimate

    def predict(self, time: float) -> Gaussian:
        """The estimate at `time` seconds, which is not before the last report. Nothing changes."""
        if self._state is None:
            raise ValueError(
                "There is nothing to predict from yet; call update first. NaN serves to fix a prior's time."
            )
        time = self._checked_time(time)
        return self._step(self._settled(time), time, {})[1]

    def _checked_time(self, time: Any) -> float:
        REAL.check(numbers(time, "time"), "time")
        if self._state is not None and time < self._state.time:
            raise ValueError(
                f"Time runs backward, from {self._state.time} to {time} s. Give reports in order."
            )
        return float(time)

    def _entry(
        self, time: Any, sensor: str, z: Any, sigma: Any, inputs: Mapping[str, Any]
    ) -> _Entry:
        sensors, time = self._filter.model.sensors, self._checked_time(time)
        if sensor not in sensors:
            raise ValueError(f"There is no sensor {sensor!r}; choose from {', '.join(sensors)}.")
        channels = sensors[sensor].channels

        def vector(value: Any, name: str) -> Any:
            value = np.atleast_1d(numbers(value, name))
            if value.shape != (len(channels),) or np.isinf(value).any():
                raise ValueError(
                    f"{name} is {value}; give a finite number or NaN for each of {', '.join(channels)}."
                )
            return value

        z, known = vector(z, "z"), {name: numbers(value, name) for name, value in inputs.items()}
        if sigma is not None:
            sigma = vector(sigma, "sigma")
            NONNEGATIVE.check(np.nan_to_num(sigma), "sigma")
        if self._state is None and self._prior is None and np.isnan(z).all():
            raise ValueError(
                "The first report is empty, and there is no prior. Start with a report that has a value."
            )
        held = {} if self._state is None else self._state.inputs
        report = Report(z, ~np.isnan(z), np.asarray(time), {**held, **known}, sigma)  # type: ignore[arg-type]
        return _Entry(time, sensor, cast(report, self._dtype))

    def _settled(self, time: float) -> _State:
        """A g-h filter's first update needs the first interval, so it is redone once that is known."""
        assert self._state is not None
        if not self._opening or time == self._state.time:
            return self._state
        return self._open(self._opening, time - self._state.time)[0]

    def _interval(self, time: float, dt: float, inputs: Mapping[str, Any]) -> Any:
        return Interval(*np.array([time, dt], self._dtype), inputs)

    def _open(self, entries: list[_Entry], dt: float) -> tuple[_State, Gaussian]:
        if dt:
            check_stable(self._filter, np.array(dt))
        time, inputs = entries[0].time, entries[-1].report.inputs
        first = {entry.sensor: entry.report for entry in reversed(entries)}
        with _precise():
            state = _State(
                _begin(self._filter, self._prior, first, self._interval(time, dt, inputs)),
                time,
                inputs,
            )
        for entry in entries:
            state, estimate = self._step(
                state, time, {entry.sensor: entry.report}, self._prior is not None
            )
        return state, estimate

    def _step(
        self, state: _State, time: float, reports: dict[str, Report], counted: bool = True
    ) -> tuple[_State, Gaussian]:
        row = Row(self._interval(state.time, time - state.time, state.inputs), reports)
        with _precise():
            progress, estimate = _advance(self._filter, state.progress, row, counted)
        if not succeeded(status := int(progress.status)):
            raise FloatingPointError(
                f"The filter failed at {time} s with {Status(status)!r}, and stays as it was. "
                "Check the report, or start again with a prior."
            )
        return _State(progress, time, state.inputs), estimate

"""Filters whose gains are given. Their covariance is the true one for those gains under the model."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.dynamics.transition import Interval
from kfgen.filters.base import Filter
from kfgen.filters.correction import correct, linear_innovation
from kfgen.filters.protocol import Correction, Moments, Start
from kfgen.filters.steady import dies_away, settles, system
from kfgen.linalg import symmetric
from kfgen.model import Model
from kfgen.sensors.observation import Observation, Report


class GainBelief(NamedTuple):
    """`memory` is the subclass's own. `to_settle` counts down each channel's first reports, if needed."""

    mean: Array
    cov: Array
    memory: Any
    to_settle: dict[str, Array] | None


class GainFilter(Filter):
    """A subclass says how the mean moves; the covariance and the statistics follow from the gain.

    Steady gains would trust a start from one report far too much. So without a prior, Kalman gains
    take each channel's first reports, as many as fix the state: the two-point start, for g-h.
    """

    @abc.abstractmethod
    def correction(
        self, memory: Any, sensor: str, seen: Observation, report: Report
    ) -> tuple[Array, Array, Any]:
        """The change in the mean, the gain on the residual (states, channels), and the new memory."""

    def first_memory(self, start: Start) -> Any:
        return ()

    def aged_memory(self, memory: Any, dt: Array) -> Any:
        return memory

    def reports_to_settle(self) -> int:
        channels = max(len(sensor.channels) for sensor in self.model.sensors.values())
        return math.ceil(
            len(self.model.states) / min(channels, len(self.model.dynamics.axes) or channels)
        )

    def start(self, start: Start) -> GainBelief:
        counts = {
            name: jnp.full(len(sensor.channels), self.reports_to_settle(), np.int32)
            for name, sensor in self.model.sensors.items()
        }
        return GainBelief(*start.prior, self.first_memory(start), counts if start.diffuse else None)

    def predict(self, belief: GainBelief, interval: Interval) -> GainBelief:
        mean, cov = super().predict(belief, interval)
        return GainBelief(mean, cov, self.aged_memory(belief.memory, interval.dt), belief.to_settle)

    def update(
        self, belief: GainBelief, sensor: str, report: Report
    ) -> tuple[GainBelief, Correction]:
        seen = self.model.observe(sensor, belief.mean, report)
        optimal, statistics = correct(
            Moments(belief.mean, belief.cov), linear_innovation(belief.cov, seen), report
        )
        change, gain, memory = self.correction(belief.memory, sensor, seen, report)
        mean, gain, to_settle = (
            belief.mean + change,
            jnp.where(seen.used[None], gain, 0),
            belief.to_settle,
        )
        if to_settle is not None:
            early = seen.used & (to_settle[sensor] > 0)
            mean, gain = (
                jnp.where(early.any(), optimal.mean, mean),
                jnp.where(early.any(), statistics.gain, gain),
            )
            to_settle = {**to_settle, sensor: to_settle[sensor] - early}
        kept = np.eye(len(mean), dtype=mean.dtype) - gain @ seen.H
        cov = symmetric(kept @ belief.cov @ kept.T + gain @ seen.R @ gain.T)
        return GainBelief(mean, cov, memory, to_settle), statistics._replace(gain=gain)


class FixedGainFilter(GainFilter):
    """Adds `gain`, (states, channels), times the residual in sensor coordinates, at any step length.

    The model has one sensor. On a linear model, a gain that is unstable at the tracks' median
    step is refused.
    """

    def __init__(self, model: Model, gain: Any) -> None:
        super().__init__(model, {"gain": gain}, {})
        if len(model.sensors) > 1:
            raise ValueError(
                "FixedGainFilter takes one sensor. Declare a Sensor with all the channels; any may be missing."
            )
        (sensor,) = model.sensors.values()
        if self.gain.shape != (shape := (len(model.states), len(sensor.channels))):
            raise ValueError(
                f"gain has shape {self.gain.shape}; give {shape}, with a row for each of "
                f"{', '.join(model.states)} and a column for each of {', '.join(sensor.channels)}."
            )

    def correction(
        self, memory: Any, sensor: str, seen: Observation, report: Report
    ) -> tuple[Array, Array, Any]:
        return self.gain @ seen.residual, self.gain, memory

    def is_stable(self, dt: Any) -> Any:
        if not settles(self.model):
            return True
        F, _, H, _ = system(self.model, dt)
        return dies_away(F - F @ self.gain @ H)

    def steady_gain(self, dt: Array) -> Array:
        return self.gain  # type: ignore[no-any-return]

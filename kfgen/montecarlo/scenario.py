"""What really happens, for a simulation."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from kfgen.blocks import Block
from kfgen.filters.start import check_prior
from kfgen.gaussian import Gaussian
from kfgen.model import Model
from kfgen.params import numbers
from kfgen.tracks import Tracks


class Scenario(eqx.Module):
    """A true `model`, the `times` of its reports in seconds, (steps,), and where it starts.

    Each run draws its first state from `start`, which holds at the first time stamp. `inputs` are
    known inputs by name, each (steps, ...).
    """

    model: Model
    start: Gaussian
    clock: Block

    def __init__(
        self, model: Model, times: Any, start: Gaussian, *, inputs: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(model, Model) or not isinstance(start, Gaussian):
            raise TypeError("Scenario takes a Model, times, and start=Gaussian(mean, cov).")
        times = numbers(times, "times")
        if times.ndim != 1:
            raise ValueError(f"times has shape {times.shape}; give (steps,), shared by all runs.")
        if start.states not in (None, model.states) or start.mean.shape != (len(model.states),):
            raise ValueError(
                f"start must be one Gaussian over the true states, in order: {', '.join(model.states)}."
            )
        check_prior(model, start, 0)
        self.model, self.start = model, Gaussian(*start, model.states)
        blank = {name: np.zeros((len(times), len(s.channels))) for name, s in model.sensors.items()}
        (self.clock,) = Tracks(times, blank, inputs=inputs).blocks

    @property
    def times(self) -> Array:
        return self.clock.columns.times[0]  # type: ignore[no-any-return]

"""A search over a filter's free parameters, and what can be said of where it ends."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.filters.base import Filter
from kfgen.params import format_value, in_domain, parameters
from kfgen.tuning.coordinates import Coordinates
from kfgen.tuning.optimizer import Point, descend

# (filter, data) -> (the objective's value, details that have no derivative)
Measure = Callable[[Filter, Any], tuple[Array, Any]]


class Search:
    """Minimises `measure`: its logarithm if it is `positive`, so that tolerances are relative."""

    def __init__(
        self, filter: Filter, measure: Measure, positive: bool, progress: bool | None
    ) -> None:
        self.declared, self.coordinates = filter, Coordinates(filter)
        self.origin = np.zeros(len(self.coordinates.names), filter.model.covariance_scale.dtype)
        self.unit = None if positive else 1.0
        self.held_direction: Any = None  # the search does not move along this
        self._progress = progress

        def objective(u: Array, filter: Filter, data: Any) -> tuple[Array, Any]:
            values = self.coordinates.values(u)
            candidate = filter.with_params(values)
            value, details = measure(candidate, data)
            return value, (details, values, in_domain(candidate))

        self._compiled = jax.jit(jax.value_and_grad(objective, has_aux=True))

    def point(self, u: Any, data: Any) -> Point:
        """Its details are the objective's value, the measure's details, and the parameters."""
        with jax.default_matmul_precision("highest"):
            (value, (details, values, allowed)), gradient = jax.device_get(
                self._compiled(u, self.declared, data)
            )
        with np.errstate(all="ignore"):
            loss, gradient = (
                (np.log(value), gradient / value)
                if self.unit is None
                else (value / self.unit, gradient / self.unit)
            )
        if (held := self.held_direction) is not None:
            gradient = gradient - held * (held @ gradient) / (held @ held)
        usable = allowed and np.isfinite(loss) and np.isfinite(gradient).all()
        return Point(
            u, float(loss) if usable else np.inf, gradient, (float(value), details, values)
        )

    def minimise(self, u: Any, data: Any, steps: int, tolerance: float) -> tuple[list[Point], bool]:
        """The points visited, and whether the last is a minimum."""
        from tqdm.auto import tqdm

        path = [self.point(u, data)]
        if np.isinf(path[0].loss):
            raise ValueError(
                f"At the start the objective is {path[0].details[0]}, and its gradient "
                f"{format_value(path[0].gradient)}; both must be finite. An objective of your own "
                "must mask the NaN of missing values before it squares them."
            )
        tolerance = max(tolerance, 10 * np.finfo(u.dtype).eps)
        points = islice(descend(lambda u: self.point(u, data), path[0], tolerance), steps)
        hidden = None if self._progress is None else not self._progress
        with tqdm(points, "tuning", total=steps, leave=False, disable=hidden) as bar:
            for point in bar:
                path.append(point)
                bar.set_postfix(objective=f"{point.details[0]:.6g}")
        return path, len(path) <= steps

    def start(self) -> dict[str, Any]:
        return plain({spec.name: value for spec, value in parameters(self.declared) if spec.free})

    def values(self, point: Point) -> dict[str, Any]:
        return plain({name: point.details[2][name] for name in self.coordinates.maps})

    def doubts(
        self, point: Point, data: Any, evidence: float, nis: Callable[[Any], Any] | None = None
    ) -> list[str]:
        """Name the parameters that end on a bound, or that a factor of e would hardly affect.

        `evidence` times the loss acts as a negative log-likelihood. If the covariance's common
        scale is open, `nis` gives the mean NIS from the details, which settles that one direction.
        """
        values, names = self.values(point), np.array(self.coordinates.names)
        bounded = [
            name for name, one in self.coordinates.maps.items() if one.on_bound(values[name])
        ]
        nudge = np.finfo(point.u.dtype).eps ** 0.25
        nearby = [
            self.point(point.u + nudge * direction, data)
            for direction in np.eye(len(names), dtype=point.u.dtype)
        ]
        inside = np.array([np.isfinite(near.loss) for near in nearby]) & ~np.isin(names, bounded)
        nearby = [near for near, kept in zip(nearby, inside, strict=True) if kept]
        names, size = names[inside], len(nearby)
        slopes = np.reshape(
            [(near.gradient - point.gradient)[inside] / nudge for near in nearby], (size, size)
        )
        curvature = evidence * (slopes + slopes.T) / 2
        idle = np.abs(np.diag(curvature)) < 1e-9
        if nis is not None:
            pull = np.array(
                [np.log(nis(near.details[1]) / nis(point.details[1])) / nudge for near in nearby]
            )
            curvature += evidence * np.outer(pull, pull)
        stiffness, directions = np.linalg.eigh(curvature)
        loose = idle | ((directions[:, np.abs(stiffness) < 1] ** 2).sum(1) > 0.05)
        return [
            *(
                f"{name} ended on a bound, at {format_value(values[name])}. Widen the bound, or "
                "fix the parameter."
                for name in bounded
            ),
            *(
                f"The objective cannot determine {name}: other values do about as well. Fix it, or "
                "give more data."
                for name in dict.fromkeys(names[loose])
            ),
        ]


def plain(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: np.asarray(value) if jnp.ndim(value) else float(value)
        for name, value in values.items()
    }

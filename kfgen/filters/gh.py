"""The g-h (alpha-beta) and g-h-k (alpha-beta-gamma) filters, after Brookner 1998, chapter 1."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.blocks import arrays_for
from kfgen.dynamics.catalogue import derivative_name
from kfgen.engine import is_traced
from kfgen.filters.fixed_gain import GainFilter
from kfgen.filters.protocol import Start
from kfgen.filters.steady import system
from kfgen.linalg import pseudoinverse, reciprocal
from kfgen.model import Model
from kfgen.params import POSITIVE, Domain, check_one_or_each, format_value
from kfgen.sensors.observation import Observation, Report, displacement, position_channels

_G = Domain("above 0 and below 2, or the filter is unstable", 0.0, 2.0)
_H = Domain("above 0 and below 4 - 2g, or the filter is unstable", 0.0, 4.0)
_FAMILY_G = Domain("above 0 and at most 1", 0.0, 1.0, (False, True))
_THETA = Domain("at least 0 and below 1", 0.0, 1.0, (True, False))


class Family(NamedTuple):
    """The constructor's name (None for the class itself), its parameters, and the gains from them."""

    name: str | None
    domains: tuple[tuple[str, Domain], ...]
    gains: Callable[..., tuple[Any, ...]]


class AxisGainFilter(GainFilter):
    """Corrects each axis from the report converted to position.

    The gain on derivative i is i! gains[i] / T^i, with T the time since that axis was last
    updated. So a missed scan is the same as no row at all, and a second report at one time stamp
    moves only the position. At step 0, T is the track's first step.
    """

    order: ClassVar[int]
    family: Family = eqx.field(static=True)

    def __init__(self, model: Model, family: Family, **values: Any) -> None:
        kind, self.family = type(self).__name__, family
        super().__init__(model, values, dict(family.domains))
        axes = model.dynamics.axes
        if model.states != tuple(
            derivative_name(axis, i) for axis in axes for i in range(self.order)
        ):
            dynamics = "ConstantVelocity" if self.order == 2 else "ConstantAcceleration or Singer"
            raise ValueError(
                f"{kind} needs {dynamics} dynamics, not {', '.join(model.states)}; or use FixedGainFilter."
            )
        for name, sensor in model.sensors.items():
            if not position_channels(sensor, model.states).any():
                raise ValueError(
                    f"{kind} needs reports of position, which {name!r} does not give; use FixedGainFilter."
                )
        check_one_or_each(self, axes, *values)
        if not is_traced(self.params) and not self.is_stable(1.0):
            gains = ", ".join(
                f"{name} = {format_value(gain)}"
                for name, gain in zip("ghk", self.gains, strict=False)
            )
            rule = "2g + h < 4" + (" and k < gh/(2 - g)" if self.order == 3 else "")
            raise ValueError(f"The gains {gains} are unstable; reduce them until {rule}.")

    @classmethod
    def of_family(cls, model: Model, family: Family, **values: Any) -> Self:
        return cls(model, *[None] * cls.order, _member=(family, values))  # type: ignore[arg-type]

    def recipe(self) -> tuple[str | None, dict[str, Any]]:
        return self.family.name, {"model": self.model, **self.as_given()}

    @property
    def gains(self) -> tuple[Any, ...]:
        """(g, h) or (g, h, k)."""
        params = self.params if is_traced(self.params) else jax.tree.map(np.asarray, self.params)
        return self.family.gains(**params)

    @property
    def g(self) -> Any:
        return self.gains[0]

    @property
    def h(self) -> Any:
        return self.gains[1]

    def is_stable(self, dt: Any) -> Any:
        g, h, *k = self.gains
        stable = 2 * g + h < 4
        return (stable & (k[0] * (2 - g) < g * h) if k else stable).all()

    def reports_to_settle(self) -> int:
        return self.order

    def first_memory(self, start: Start) -> Array:
        return jnp.full(len(self.model.dynamics.axes), start.interval)

    def aged_memory(self, memory: Array, dt: Array) -> Array:
        return memory + dt

    def _on_position(self, elapsed: Array) -> Array:
        """The gain on a change of position, (states, axes)."""
        rate = reciprocal(elapsed, elapsed > 0)
        gains = jnp.stack(
            [math.factorial(i) * gain * rate**i for i, gain in enumerate(self.gains)], axis=1
        )
        same_axis = np.eye(len(elapsed), dtype=bool)[:, None]
        return jnp.where(same_axis, gains[..., None], 0).reshape(-1, len(elapsed))

    def correction(
        self, memory: Array, sensor: str, seen: Observation, report: Report
    ) -> tuple[Array, Array, Array]:
        declared, states = self.model.sensors[sensor], self.model.states
        moved, slope = displacement(declared, states, seen, report)
        gain = self._on_position(memory)
        results = declared.structure("measure", states).results.values()
        tells = np.array([[axis in r.states for r in results] for axis in self.model.dynamics.axes])
        updated = (tells & (seen.used & position_channels(declared, states))[None]).any(1)
        return gain @ moved, gain @ slope, jnp.where(updated, 0, memory)

    def steady_gain(self, dt: Array) -> Array:
        if len(self.model.sensors) > 1:
            return super().steady_gain(dt)
        (sensor,) = self.model.sensors.values()
        H = system(self.model, dt).H[:, :: self.order]
        slope = pseudoinverse(H, jnp.asarray(position_channels(sensor, self.model.states)))
        return self._on_position(jnp.full(len(slope), dt)) @ slope


def _optimum(g: Any) -> tuple[Any, ...]:
    h = (
        2 * (g / (1 + arrays_for(g).sqrt(1 - g))) ** 2
    )  # 2(2 - g) - 4 sqrt(1 - g), without cancelling
    return g, h, h**2 / (4 * g)


_GH = Family(None, (("g", _G), ("h", _H)), lambda g, h: (g, h))
_BENEDICT_BORDNER = Family("benedict_bordner", (("g", _FAMILY_G),), lambda g: (g, g**2 / (2 - g)))
_DAMPED_GH = Family(
    "critically_damped", (("theta", _THETA),), lambda theta: (1 - theta**2, (1 - theta) ** 2)
)
_GHK = Family(None, (("g", _G), ("h", _H), ("k", POSITIVE)), lambda g, h, k: (g, h, k))
_OPTIMUM = Family("optimum", (("g", Domain("above 0 and below 1", 0.0, 1.0)),), _optimum)
_DAMPED_GHK = Family(
    "critically_damped",
    (("theta", _THETA),),
    lambda theta: (1 - theta**3, 1.5 * (1 - theta**2) * (1 - theta), 0.5 * (1 - theta) ** 3),
)


class GHFilter(AxisGainFilter):
    """Adds `g` times the position residual to the position, and `h`/T times it to the velocity.

    The model has `ConstantVelocity` dynamics. Each gain is one number or one for each axis, and
    stability needs g > 0, h > 0 and 2g + h < 4. T is the time since the axis was last updated.
    """

    order: ClassVar[int] = 2

    def __init__(self, model: Model, g: Any, h: Any, *, _member: Any = None) -> None:
        family, values = _member or (_GH, {"g": g, "h": h})
        super().__init__(model, family, **values)

    @classmethod
    def benedict_bordner(cls, model: Model, g: Any) -> Self:
        """h = g²/(2 - g): the least noise for a given transient after a step in velocity."""
        return cls.of_family(model, _BENEDICT_BORDNER, g=g)

    @classmethod
    def critically_damped(cls, model: Model, theta: Any) -> Self:
        """A line fitted with weights `theta` to the power of each report's age: a double pole there."""
        return cls.of_family(model, _DAMPED_GH, theta=theta)


class GHKFilter(AxisGainFilter):
    """As `GHFilter`, and adds 2`k`/T² times the position residual to the acceleration.

    The model has `ConstantAcceleration` or `Singer` dynamics. Stability also needs 0 < k < gh/(2 - g).
    """

    order: ClassVar[int] = 3

    def __init__(self, model: Model, g: Any, h: Any, k: Any, *, _member: Any = None) -> None:
        family, values = _member or (_GHK, {"g": g, "h": h, "k": k})
        super().__init__(model, family, **values)

    @property
    def k(self) -> Any:
        return self.gains[2]

    @classmethod
    def critically_damped(cls, model: Model, theta: Any) -> Self:
        """A parabola fitted with weights `theta` to the power of each report's age."""
        return cls.of_family(model, _DAMPED_GHK, theta=theta)

    @classmethod
    def optimum(cls, model: Model, g: Any) -> Self:
        """The steady Kalman gains for an acceleration that walks at random (Brookner 1.3-10)."""
        return cls.of_family(model, _OPTIMUM, g=g)

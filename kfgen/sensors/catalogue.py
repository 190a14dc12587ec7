"""The built-in sensors. Each is a `Sensor` declaration like a user's own."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from kfgen.formulas import bind, shapes_of
from kfgen.params import checked_axes
from kfgen.sensors.declaration import Sensor


def _position(axes: str, s: Any, p: Any, t: Any) -> dict[str, Any]:
    return {
        axis: s[axis] + p.coupling * s[f"v{axis}"] if "coupling" in p else s[axis] for axis in axes
    }


def _coupling(kind: str, coupling: Any) -> dict[str, Any]:
    params = {} if coupling is None else {"coupling": coupling}
    if any(shape for _, shape in shapes_of(params)):
        raise ValueError(f"{kind}'s coupling must be one number, in seconds.")
    return params


class Position(Sensor):
    """Reports position, with one channel for each of `axes`.

    `sigma`, m, is one number or one for each axis. In its place `cov`, m², is a whole covariance.
    With `coupling`, s, each axis reads that much of its velocity too, as a chirp's range does.
    """

    axes: str = eqx.field(static=True)

    def __init__(
        self, axes: str, *, sigma: Any = None, cov: Any = None, coupling: Any = None
    ) -> None:
        self.axes = checked_axes(axes)
        super().__init__(
            bind(_position, axes), sigma, cov=cov, params=_coupling("Position", coupling)
        )


def _site(p: Any) -> dict[str, Any]:
    return {axis: p.site[i] if i < len(p.site) else 0.0 for i, axis in enumerate("xyz")}


def _spherical(
    channels: tuple[str, ...], from_north: bool, s: Any, p: Any, t: Any
) -> dict[str, Any]:
    # Reading a state that is absent raises the error that names it.
    axes = [axis for axis in "xyz" if axis in s or (axis == "z" and "elevation" in channels)] or [
        "x"
    ]
    offset = {axis: (s[axis] if axis in axes else 0.0) - site for axis, site in _site(p).items()}
    x, y, z = offset.values()
    distance = jnp.sqrt(x * x + y * y + z * z)

    def rate() -> Any:
        return sum(offset[axis] * s[f"v{axis}"] for axis in axes) / distance

    formulas = {
        "range": lambda: distance + p.coupling * rate() if "coupling" in p else distance,
        "azimuth": lambda: jnp.arctan2(x, y) if from_north else jnp.arctan2(y, x),
        "elevation": lambda: jnp.arctan2(z, jnp.sqrt(x * x + y * y)),
        "range_rate": rate,
    }
    return {channel: formulas[channel]() for channel in channels}


def _cartesian(from_north: bool, z: Any, p: Any, t: Any) -> dict[str, Any]:
    elevation = z.elevation if "elevation" in z else 0.0
    ground = z.range * jnp.cos(elevation)
    along, across = ground * jnp.cos(z.azimuth), ground * jnp.sin(z.azimuth)
    offset = (*((across, along) if from_north else (along, across)), z.range * jnp.sin(elevation))
    return {axis: site + part for (axis, site), part in zip(_site(p).items(), offset, strict=True)}


class Spherical(Sensor):
    """A radar, or any sensor of range (m), azimuth (rad), elevation (rad) and range rate (m/s).

    It measures those channels, in that order, whose sigma is given. `site` is its (x, y) or
    (x, y, z) in metres. Azimuth runs clockwise from north (+y), or with `azimuth_from="x"`,
    from +x toward +y. An axis that the dynamics lack counts as zero, but elevation needs z.
    With a chirp's `coupling`, s, the range reads that much of the range rate too.
    """

    azimuth_from: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        sigma_range: Any = None,
        sigma_azimuth: Any = None,
        sigma_elevation: Any = None,
        sigma_range_rate: Any = None,
        site: Any = (0.0, 0.0, 0.0),
        azimuth_from: str = "north",
        coupling: Any = None,
    ) -> None:
        given = {
            "range": sigma_range,
            "azimuth": sigma_azimuth,
            "elevation": sigma_elevation,
            "range_rate": sigma_range_rate,
        }
        sigma = {channel: value for channel, value in given.items() if value is not None}
        if not sigma:
            raise ValueError(
                "Spherical measures nothing; give a sigma for at least one channel, such as sigma_range=30.0."
            )
        if azimuth_from not in ("north", "x"):
            raise ValueError(f"azimuth_from is {azimuth_from!r}; choose 'north' or 'x'.")
        if (shape := shapes_of({"site": site})[0][1]) not in ((2,), (3,)):
            raise ValueError(f"Spherical's site has shape {shape}; give (x, y) or (x, y, z).")
        self.azimuth_from, from_north = azimuth_from, azimuth_from == "north"
        super().__init__(
            bind(_spherical, tuple(sigma), from_north),
            sigma,
            angles=[channel for channel in sigma if channel in ("azimuth", "elevation")],
            params={"site": site, **_coupling("Spherical", coupling)},
            locate=bind(_cartesian, from_north) if {"range", "azimuth"} <= set(sigma) else None,
        )

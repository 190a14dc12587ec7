"""A report set against a state: the residual, H and R."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.formulas import as_vector, named_params, named_state
from kfgen.linalg import diagonal_matrix, pseudoinverse
from kfgen.sensors.declaration import Sensor


class Report(NamedTuple):
    """One sensor's channels `z` at one time. `sigma`, where it is not NaN, replaces the sensor's."""

    z: Array
    present: Array
    time: Array
    inputs: Mapping[str, Array]
    sigma: Array | None = None

    def mixed(self, differences: Array) -> Array:
        """Differences of channels, (channels, ...), as they count in the update."""
        return differences


class Observation(NamedTuple):
    """Channels that are missing, or have no derivative here, are not `used`; their residual is 0."""

    expected: Array
    residual: Array
    H: Array
    R: Array
    used: Array


@partial(jax.jit, static_argnums=(0, 1, 2))
def _channel(measure: Any, states: tuple[str, ...], name: str, point: Any) -> tuple[Array, Array]:
    x, params, time, inputs = point

    def value(entries: Any) -> Array:
        channels = measure(named_state(states, entries), named_params(params, inputs), time)
        return jnp.asarray(channels[name], x.dtype)

    expected, slopes = jax.value_and_grad(value)(jnp.unstack(x))
    return expected, jnp.stack(slopes)


def _guarded_channel(
    sensor: Sensor, states: tuple[str, ...], name: str, point: Any
) -> tuple[Array, Array, Array]:
    """A channel's value, its row of H, and whether they exist.

    Where they do not, masking the results would still let NaN into a gradient, so the arguments
    are cut off as well. A kernel shares the two evaluations.
    """
    if sensor.structure("measure", states).results[name].linear:
        return *_channel(sensor.measure, states, name, point), jnp.array(True)
    frozen = jax.lax.stop_gradient(point)
    expected, row = _channel(sensor.measure, states, name, frozen)
    regular = jnp.isfinite(row.sum() + expected)
    expected, row = _channel(
        sensor.measure, states, name, jax.tree.map(partial(jnp.where, regular), point, frozen)
    )
    return jnp.where(regular, expected, 0), jnp.where(regular, row, 0), regular


def noise_of(sensor: Sensor, states: tuple[str, ...], x: Array, report: Report) -> Array:
    R = sensor.covariance(named_state(states, x), report.time, report.inputs, x.dtype)
    if report.sigma is None:
        return R
    given = ~jnp.isnan(report.sigma)
    return jnp.where(
        given[:, None] | given[None], diagonal_matrix(jnp.where(given, report.sigma, 0) ** 2), R
    )


def observe(sensor: Sensor, states: tuple[str, ...], x: Array, report: Report) -> Observation:
    point = (x, sensor.params, report.time, dict(report.inputs))
    channels = [_guarded_channel(sensor, states, name, point) for name in sensor.channels]
    expected, H, regular = (jnp.stack(part) for part in zip(*channels, strict=True))
    used = report.present & regular
    residual = sensor.wrap(jnp.where(used, report.z - expected, 0))
    return Observation(expected, residual, H, noise_of(sensor, states, x, report), used)


def located(sensor: Sensor, z: Array, report: Report) -> Mapping[str, Any]:
    """The positions, by name, that the sensor's `locate` gives for the channels `z`."""
    assert sensor.locate is not None
    return sensor.locate(
        named_state(sensor.channels, z), named_params(sensor.params, report.inputs), report.time
    )  # type: ignore[no-any-return]


def position_channels(sensor: Sensor, states: tuple[str, ...]) -> np.ndarray[Any, Any]:
    return locating_channels(sensor, states, np.isin(states, list("xyz")))


def locating_channels(sensor: Sensor, states: tuple[str, ...], sought: Any) -> np.ndarray[Any, Any]:
    """Which channels tell the sought states. A range rate, which mainly tells others, does not."""
    names = {state for state, wanted in zip(states, sought, strict=True) if wanted}
    return np.array(
        [
            bool(result.states & names)
            and (result.states <= names or result.linear or (channel == "range"))
            for channel, result in sensor.structure("measure", states).results.items()
        ]
    )


def displacement(
    sensor: Sensor, states: tuple[str, ...], seen: Observation, report: Report
) -> tuple[Array, Array]:
    """The residual as a change of position, (axes,), and its slope against the residual, (axes, channels)."""
    axes = [axis for axis in "xyz" if axis in states]
    H = jnp.stack([seen.H[:, states.index(axis)] for axis in axes], axis=1)
    slope = pseudoinverse(H, seen.used & position_channels(sensor, states))
    if sensor.locate is None:
        return slope @ seen.residual, slope
    there, here = (
        as_vector(located(sensor, z, report), axes, H.dtype)
        for z in (seen.expected + seen.residual, seen.expected)
    )
    return there - here, slope

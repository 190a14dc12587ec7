"""What a sensor reports, as data."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.formulas import (
    Formula,
    Structure,
    analyse,
    as_matrix,
    as_vector,
    bind,
    named_params,
    noise_domains,
    shapes_of,
)
from kfgen.params import COVARIANCE, NONNEGATIVE, Domain, Parameterized


def _variances_by_name(channels: tuple[str, ...], s: Any, p: Any, t: Any) -> dict[str, Any]:
    return {name: p[f"sigma_{name}"] ** 2 for name in channels}


def _variances_in_order(channels: tuple[str, ...], s: Any, p: Any, t: Any) -> dict[str, Any]:
    return {
        name: (p.sigma[i] if jnp.ndim(p.sigma) else p.sigma) ** 2 for i, name in enumerate(channels)
    }


def _variances_by_formula(
    sigma: Formula, channels: tuple[str, ...], s: Any, p: Any, t: Any
) -> dict[str, Any]:
    sigmas = sigma(s, p, t)
    if not isinstance(sigmas, Mapping):
        sigmas = dict(
            zip(channels, jnp.broadcast_to(jnp.asarray(sigmas), (len(channels),)), strict=True)
        )
    return {name: value**2 for name, value in sigmas.items()}


def _stored_cov(s: Any, p: Any, t: Any) -> Any:
    return p.cov


class Sensor(Parameterized):
    """Channels that are functions of the state, and their noise.

    - `measure(s, p, t)` gives a dict of the channels, in order, written with `jax.numpy`.
    - `sigma` is the noise's standard deviation: a dict by channel, one number, one for each
      channel, or a function of `(s, p, t)`. In its place `cov` is the whole covariance, or a
      function that gives it. Numbers may be `Free`.
    - `angles` names the channels, in radians, whose residuals wrap at ±π.
    - `params` holds what the functions read from `p`, besides the known inputs.
    - `locate(z, p, t)`, if given, inverts `measure`: from channels by name to positions by name.
      It starts tracks; without it `measure` is inverted numerically.
    - `detection(s, p, t)`, if given, is the probability that a scan reports the target.
    """

    measure: Formula = eqx.field(static=True)
    noise: Formula = eqx.field(static=True)
    locate: Formula | None = eqx.field(static=True)
    detection: Formula | None = eqx.field(static=True)
    channels: tuple[str, ...] = eqx.field(static=True)
    angles: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        measure: Formula,
        sigma: Any = None,
        *,
        cov: Any = None,
        angles: Sequence[str] = (),
        params: Mapping[str, Any] | None = None,
        locate: Formula | None = None,
        detection: Formula | None = None,
    ) -> None:
        kind, params = type(self).__name__, dict(params or {})
        self.measure, self.locate, self.detection = measure, locate, detection
        measured = analyse(measure, None, shapes_of(params), f"{kind}'s measure")
        self.channels = tuple(measured.results)
        measured.check(self.channels, f"{kind}'s measure", "channel")
        if not self.channels:
            raise ValueError(f"{kind} measures nothing; give it at least one channel.")
        self.angles = (angles,) if isinstance(angles, str) else tuple(angles)
        if not set(self.angles) <= set(self.channels):
            raise ValueError(
                f"angles is {angles!r}; choose among the channels {', '.join(self.channels)}."
            )

        self.noise, of_noise, domain = self._declare_noise(sigma, cov)
        if clash := set(of_noise) & set(params):
            raise ValueError(
                f"{kind}'s noise takes the parameter name {clash.pop()!r}; rename yours."
            )
        read = analyse(self.noise, None, shapes_of(of_noise | params), f"{kind}'s noise")
        read.check(self.channels, f"{kind}'s noise", "channel", matrix=True)
        if "" not in read.results and (missing := set(self.channels) - set(read.results)):
            raise ValueError(
                f"{kind}'s sigma leaves out {', '.join(sorted(missing))}; give one for each channel."
            )
        domains = noise_domains(of_noise | params, read.whole.params) | dict.fromkeys(
            of_noise, domain
        )
        super().__init__(of_noise | params, domains)

    def _declare_noise(self, sigma: Any, cov: Any) -> tuple[Formula, dict[str, Any], Domain]:
        """The formula for R, the parameters that it adds, and their domain."""
        kind, channels = type(self).__name__, self.channels
        if (sigma is None) == (cov is None):
            raise ValueError(f"{kind} needs its noise as either sigma= or cov=; give one of them.")
        if cov is not None:
            return (
                (cov, {}, COVARIANCE) if callable(cov) else (_stored_cov, {"cov": cov}, COVARIANCE)
            )
        if callable(sigma):
            return bind(_variances_by_formula, sigma, channels), {}, NONNEGATIVE
        if isinstance(sigma, Mapping):
            if set(sigma) != set(channels):
                raise ValueError(
                    f"{kind}'s sigma names {', '.join(sigma)}; give one for each of the channels {', '.join(channels)}."
                )
            return (
                bind(_variances_by_name, channels),
                {f"sigma_{c}": sigma[c] for c in channels},
                NONNEGATIVE,
            )
        if (shape := shapes_of({"sigma": sigma})[0][1]) not in ((), (len(channels),)):
            raise ValueError(
                f"{kind}'s sigma has shape {shape}; give one number, or one for each of {', '.join(channels)}."
            )
        return bind(_variances_in_order, channels), {"sigma": sigma}, NONNEGATIVE

    def structure(self, name: str, states: tuple[str, ...], label: str = "The sensor") -> Structure:
        """What "measure" or "noise" depends on."""
        return analyse(getattr(self, name), states, shapes_of(self.params), label)

    def expected(self, s: Any, time: Any, inputs: Mapping[str, Any], dtype: Any) -> Array:
        return as_vector(
            self.measure(s, named_params(self.params, inputs), time), self.channels, dtype
        )

    def covariance(self, s: Any, time: Any, inputs: Mapping[str, Any], dtype: Any) -> Array:
        return as_matrix(
            self.noise(s, named_params(self.params, inputs), time), self.channels, dtype
        )

    def detection_probability(self, s: Any, time: Any, inputs: Mapping[str, Any]) -> Any:
        return (
            1.0
            if self.detection is None
            else self.detection(s, named_params(self.params, inputs), time)
        )

    def wrap(self, z: Array) -> Array:
        """Channels (..., channels) with the angles brought within ±π."""
        if not self.angles:
            return z
        is_angle = np.broadcast_to(np.isin(self.channels, self.angles), z.shape)
        return jnp.where(is_angle, z - 2 * np.pi * jnp.round(z / (2 * np.pi)), z)

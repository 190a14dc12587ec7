"""Where a track starts: its prior, with what that lacks taken from the first measurements."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from kfgen.engine import through_while_loops
from kfgen.filters.protocol import Moments, Status, flag
from kfgen.formulas import as_vector, named_params
from kfgen.gaussian import Gaussian
from kfgen.linalg import diagonal, diagonal_matrix, is_covariance, pseudoinverse, reciprocal, safe_sqrt, symmetric
from kfgen.model import Model
from kfgen.sensors.observation import Observation, Report, located, observe

_NEWTON_STEPS = 40
_UNMEASURED_SIGMA = 1000.0


def _width(dtype: Any) -> float:
    """The start's sigma in units of the first report's: 1,351 in float64, 24 in float32.

    Wider would lose the first update to rounding; narrower would count that report twice.
    """
    return float(jnp.finfo(dtype).eps) ** -0.2


def _dependence(model: Model, sensors: list[str]) -> np.ndarray[Any, Any]:
    """Which states each channel of these sensors depends on, (channels, states)."""
    results = [r for name in sensors for r in model.sensors[name].structure("measure", model.states).results.values()]
    return np.array([[state in result.states for state in model.states] for result in results], bool)


def _jointly(model: Model, x: Array, reports: Mapping[str, Report]) -> Observation:
    seen = [observe(model.sensors[name], model.states, x, report) for name, report in reports.items()]
    fields = {name: [getattr(one, name) for one in seen] for name in Observation._fields}
    return Observation(**{name: block_diag(*parts) if name == "R" else jnp.concatenate(parts) for name, parts in fields.items()})


def _inverted(model: Model, x: Array, reports: Mapping[str, Report], unknown: Any) -> tuple[Array, Array]:
    """A state near x that explains the reports, by Gauss-Newton, and whether one was found."""
    depends = _dependence(model, list(reports))
    direct = ~(depends & ~unknown).any(1)  # a range rate, say, cannot tell position

    def step(x: Array) -> Array:
        seen = _jointly(model, x, reports)
        return pseudoinverse(seen.H * unknown[None], seen.used & direct) @ seen.residual

    if all(model.sensors[name].structure("measure", model.states).whole.linear for name in reports):
        return x + step(x), jnp.array(True)
    sought = depends[direct].any(0)
    # Zero is where ranges and bearings have no derivative.
    nudged = x + (sought * (1 + 0.1 * np.arange(len(x)))).astype(x.dtype) / 2
    x = through_while_loops(lambda: jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: x + step(x), nudged))
    return x, jnp.all(jnp.abs(step(x)) <= 1e-3 * (1 + jnp.abs(x)))


def _centre(model: Model, x: Array, reports: Mapping[str, Report], unknown: Any) -> tuple[Array, Array]:
    locating = {name: report for name, report in reports.items() if model.sensors[name].locate}
    others = {name: report for name, report in reports.items() if name not in locating}
    depends = _dependence(model, list(others)).reshape(-1, len(x))
    depends = depends[~(depends & ~unknown).any(1)]
    linear = all(model.sensors[name].structure("measure", model.states).whole.linear for name in others)
    found = jnp.array(True)
    if others and (linear or 0 < depends.any(0).sum() <= len(depends)):
        x, found = _inverted(model, x, others, unknown)
    elif not locating:
        raise ValueError(
            f"A report from {', '.join(reports)} does not fix the position, so a track cannot "
            "start from it. Give prior=Gaussian(mean, cov)."
        )
    earliest = jnp.full((), np.inf, x.dtype)
    for name, report in locating.items():
        place = located(model.sensors[name], jnp.where(report.present, report.z, 0), report)
        better = report.present.any() & (report.time < earliest)
        given = np.isin(model.states, list(place)) & unknown
        x = jnp.where(better & given, as_vector(place, model.states, x.dtype), x)
        earliest, found = jnp.where(better, report.time, earliest), found | better
    return x, found


def _spread(model: Model, x: Array, reports: Mapping[str, Report], unknown: Any) -> Array:
    """For each state, many times the largest error that one of its channels could cause."""
    seen, depends = _jointly(model, x, reports), _dependence(model, list(reports))
    depends &= ~(depends & ~unknown).any(1, keepdims=True)
    slopes = (seen.H**2).sum(1)
    variances = diagonal(seen.R) * reciprocal(slopes, seen.used & (slopes > 0))
    own = jnp.where(depends, variances[:, None], 0).max(0)
    sigmas = _width(x.dtype) * safe_sqrt(jnp.where(own > 0, own, own.max()))
    return jnp.where(sigmas > 0, sigmas, _UNMEASURED_SIGMA)


def _declared(model: Model, dtype: Any) -> list[Array]:
    params = named_params(model.dynamics.params, {})
    pairs = {name: [v(params) if callable(v) else v for v in pair] for name, pair in model.dynamics.initial}
    return [as_vector({name: pair[i] for name, pair in pairs.items()}, model.states, dtype) for i in (0, 1)]


def check_prior(model: Model, prior: Any, tracks: int) -> None:
    if prior is None:
        return
    if not isinstance(prior, Gaussian):
        raise TypeError(f"prior is a {type(prior).__name__}; give Gaussian(mean, cov).")
    if prior.states is None and prior.mean.shape[-1] != len(model.states):
        raise ValueError(
            f"The prior has {prior.mean.shape[-1]} states, but the model has {len(model.states)}: "
            f"{', '.join(model.states)}. Give them all, or name those you have with Gaussian(mean, cov, states)."
        )
    if prior.states is not None and not set(prior.states) & set(model.states):
        raise ValueError(f"The prior names none of the model's states; use some of {', '.join(model.states)}.")
    if {prior.mean.shape[:-1], prior.cov.shape[:-2]} - {(), (tracks,)}:
        raise ValueError(
            f"The prior's mean has shape {prior.mean.shape} and its cov {prior.cov.shape}; "
            f"give one prior, or one for each of the {tracks} tracks."
        )


def starting_prior(model: Model, prior: Gaussian | None, first: Mapping[str, Report], dtype: Any) -> tuple[Moments, Array]:
    """The prior for all the model's states, and a status. `first` has each channel's first value."""
    names = () if prior is None else prior.states or model.states
    known = np.isin(model.states, names)
    unknown = ~known & ~np.isin(model.states, [name for name, _ in model.dynamics.initial])
    mean, sigmas = _declared(model, dtype)
    cov, status = jnp.zeros((len(mean), len(mean)), dtype), jnp.int32(0)
    if prior is not None:
        pick = np.array([[state == name for name in names] for state in model.states], dtype)
        mean, cov = jnp.where(known, pick @ prior.mean, mean), pick @ prior.cov @ pick.T
        status = flag(~(is_covariance(prior.cov) & jnp.isfinite(prior.mean).all()), Status.INVALID)
    if unknown.any():
        mean, found = _centre(model, mean, first, unknown)
        sigmas = jnp.where(unknown, _spread(model, mean, first, unknown), sigmas)
        reported = jnp.any(jnp.concatenate([report.present for report in first.values()]))
        status |= flag(~(found & reported), Status.NO_START)
    cov = symmetric(cov) + diagonal_matrix(jnp.where(known, 0, sigmas**2))
    return Moments(mean, model.covariance_scale * cov), status

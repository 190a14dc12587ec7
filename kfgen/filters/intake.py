"""Hands a report to a filter, so that no filter need know of singular precisions."""

from typing import Any

import jax.numpy as jnp

from kfgen.filters.protocol import Correction, Recursion, Status, flag
from kfgen.formulas import named_state
from kfgen.linalg import is_covariance
from kfgen.sensors.observation import Report, folded


def take_in(filter: Recursion, belief: Any, name: str, report: Report) -> tuple[Any, Correction]:
    """`filter.update`, with the innovation and gain stated for the sensor's own channels."""
    sensor, states = filter.model.sensors[name], filter.model.states
    if not sensor.by_precision:
        return filter.update(belief, name, report)
    x = filter.estimate(belief).mean
    report = folded(sensor, states, x, report)
    fold = report.fold
    assert fold is not None
    belief, done = filter.update(belief, name, report)

    taken_in = fold.heard & ~fold.kept & done.used.any()
    expected = filter.model.observe(name, x, report).expected
    rest = sensor.wrap(jnp.where(taken_in, report.z - expected, 0))
    W = sensor.noise_matrix(named_state(states, x), report.time, report.inputs, x.dtype)
    return belief, done._replace(
        innovation=done.innovation - fold.mixing @ rest + rest,
        gain=done.gain @ fold.mixing,
        log_density=done.log_density + jnp.where(done.used.any(), fold.log_stretch(), 0),
        status=done.status | flag(fold.present.any() & ~is_covariance(W), Status.INVALID),
        taken_in=taken_in,
    )

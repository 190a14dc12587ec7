"""The UKF, the IMM and the smoother: 4,096 tracks of 100 steps, in float64.

Each job's results are the same arrays from every library. The JAX peers are jitted and vmapped,
and given F and Q in closed form. Of the peers only FilterPy has an IMM; it runs fewer tracks.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import (
    ParamsNLGSSM,
    UKFHyperParams,
    extended_kalman_smoother,
    unscented_kalman_filter,
)
from filterpy.kalman import IMMEstimator, KalmanFilter
from kalman_py.backends import jax_backend

import kfgen as kf
from studies.benchmark.filtering import (
    DT,
    NOISE,
    STEPS,
    TRACKS,
    constant_velocity,
    declared,
    matrices,
    radar,
)
from studies.benchmark.timing import Comparison

VALUES = {"dynamics": {"q": 1.0}, "radar": NOISE}
PRIOR = kf.Gaussian([3e4, 100, 6e4, -50, 8e3, 0], np.diag([1e4, 100] * 3))
MODES, SWITCH, SIGMA = (0.1, 100.0), np.array([[0.95, 0.05], [0.05, 0.95]]), 30.0
FILTERPY_TRACKS = 8


def for_dynamax() -> ParamsNLGSSM:
    F, Q, R = matrices(constant_velocity, VALUES)
    return ParamsNLGSSM(PRIOR.mean, PRIOR.cov, lambda x: F @ x, Q, radar, R)


def for_kalman_py(z: Any) -> tuple[Any, tuple[Any, ...]]:
    """F, and the first arguments. It predicts before it updates, so its prior is a step earlier."""
    F, Q, R = matrices(constant_velocity, VALUES)
    back = jnp.linalg.inv(F)
    return F, (Q, R, back @ PRIOR.mean, back @ (PRIOR.cov - Q) @ back.T, z, jnp.full(STEPS, DT))


def ukf_by_dynamax(z: Any) -> Any:
    settings = UKFHyperParams(alpha=1.0, beta=2, kappa=0)
    fields = ["filtered_means"]
    return unscented_kalman_filter(for_dynamax(), z, settings, output_fields=fields).filtered_means


def ukf_by_kalman_py(z: Any) -> Any:
    """Its public function waits for a result, so only the inner one can be vmapped."""
    F, arguments = for_kalman_py(z)
    weights = jnp.array([0.0] + [1 / 12] * 12)
    result, _ = jax_backend._ukf_filter(
        *arguments,
        weights,
        weights.at[0].set(2.0),
        jnp.sqrt(6.0),
        f=lambda x, _: F @ x,
        h=radar,
        residual=None,
        square_root=False,
        vectorized=False,
        center_sign=1.0,
    )
    return result.means


def smoother_by_dynamax(z: Any) -> Any:
    result = extended_kalman_smoother(for_dynamax(), z)
    return result.smoothed_means, result.smoothed_covariances


def smoother_by_kalman_py(z: Any) -> Any:
    F, arguments = for_kalman_py(z)
    filtered = jax_backend.ekf_filter(
        *arguments, lambda x, _: F @ x, radar, lambda *_: F, None, None
    )
    result = jax_backend.rts_smoother(F, filtered)
    return result.means, result.covs


def imm_by_filterpy(motions: Any, zs: Any) -> Any:
    means = np.empty((*zs.shape[:2], 6))
    for track, out in zip(zs, means, strict=True):
        modes = [KalmanFilter(6, 3) for _ in MODES]
        for mode, motion in zip(modes, motions, strict=True):
            mode.F, mode.Q = motion
            mode.x, mode.P = map(np.array, PRIOR)
            mode.H, mode.R = np.eye(6)[::2], SIGMA**2 * np.eye(3)
        imm = IMMEstimator(modes, [0.5, 0.5], SWITCH)
        for step, z in enumerate(track):
            imm.update(z)
            out[step] = imm.x
            imm.predict()
    return means


def agreement(results: dict[str, Any]) -> str:
    ours, remarks = jax.tree.leaves(results.pop("kfgen"))[0], []
    for name, result in results.items():
        theirs = jax.tree.leaves(result)[0]
        gap = np.abs(ours[: len(theirs)] - theirs).max()
        np.testing.assert_array_less(gap, 1.0)
        remarks.append(f"{name}'s to {gap:.0e}")
    return f"the means agree, in m and m/s, with {' and '.join(remarks)}."


def comparisons() -> Iterator[Comparison]:
    times, work = DT * np.arange(STEPS), TRACKS * STEPS
    model = declared(kf.ConstantVelocity, VALUES)
    tracks = kf.simulate(kf.Scenario(model, times, PRIOR), TRACKS)

    def peer(function: Any) -> Any:
        return partial(jax.jit(jax.vmap(function)), tracks.measurements["radar"])

    ukf, ekf = kf.UnscentedKalmanFilter(model), kf.ExtendedKalmanFilter(model)
    calls = {
        "kfgen": lambda: ukf.run(tracks, PRIOR, keep="mean").mean,
        "dynamax": peer(ukf_by_dynamax),
        "kalman-py": peer(ukf_by_kalman_py),
    }
    yield Comparison("6-state UKF, means", work, calls, agree=agreement)

    def smoother() -> Any:
        smoothed = ekf.smooth(tracks, PRIOR)
        return smoothed.mean, smoothed.cov

    calls = {
        "kfgen": smoother,
        "dynamax": peer(smoother_by_dynamax),
        "kalman-py": peer(smoother_by_kalman_py),
    }
    yield Comparison(
        "6-state extended smoother, means and covariances", work, calls, agree=agreement
    )

    gps = {"gps": kf.Position("xyz", sigma=SIGMA)}
    models = [kf.Model(kf.ConstantVelocity("xyz", q=q), gps) for q in MODES]
    imm = kf.IMM([kf.KalmanFilter(one) for one in models], SWITCH, interval=DT)
    plots = kf.simulate(kf.Scenario(models[1], times, PRIOR), TRACKS)
    motions = [[np.kron(np.eye(3), block) for block in constant_velocity(q)] for q in MODES]
    some = np.asarray(plots.measurements["gps"][:FILTERPY_TRACKS])
    calls = {
        "kfgen": lambda: imm.run(plots, PRIOR, keep="mean").mean,
        "FilterPy": partial(imm_by_filterpy, motions, some),
    }
    fewer = {"FilterPy": FILTERPY_TRACKS * STEPS}
    yield Comparison("IMM of two 6-state modes, means", work, calls, fewer, agreement)

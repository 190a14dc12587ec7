"""The filtered means of a 6-state linear model with position reports, in float64.

Libraries that step in Python get only the first few tracks or steps, and are timed by the step.
Stone Soup's detections are built beforehand. kalman-py takes no gaps; dynamax takes them as rows
of zeros in H.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import simdkalman
from dynamax.linear_gaussian_ssm import inference as lgssm
from filterpy.kalman import KalmanFilter
from kalman_py.backends.jax_backend import kalman_filter
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition import linear
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import kfgen as kf
from studies.benchmark.timing import Comparison

DT, DENSITY, SIGMA = 1.0, 1.0, 30.0
MODEL = kf.Model(kf.ConstantVelocity("xyz", q=DENSITY), {"gps": kf.Position("xyz", sigma=SIGMA)})
MEAN, COV = np.array([0.0, 100, 0, -50, 0, 0]), np.diag([1e4, 100] * 3)
F, Q = map(np.asarray, MODEL.discretize(DT))
H, R = np.eye(6)[::2], SIGMA**2 * np.eye(3)
EPOCH = datetime(2000, 1, 1)


def by_kfgen(filter: kf.Filter, tracks: kf.Tracks, prior: kf.Gaussian) -> Any:
    return filter.run(tracks, prior, keep="mean").mean


def by_simdkalman(zs: Any) -> Any:
    options = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    found = simdkalman.KalmanFilter(F, Q, H, R).compute(zs, 0, MEAN, COV, **options)
    return found.filtered.states.mean


def by_dynamax(gaps: bool, zs: Any) -> Any:
    def run(z: Any) -> Any:
        seen = jnp.where(jnp.isnan(z)[..., None], 0, H) if gaps else H
        params = lgssm.make_lgssm_params(MEAN, COV, F, Q, seen, R)
        return lgssm.lgssm_filter(params, jnp.nan_to_num(z)).filtered_means

    return jax.vmap(run)(zs) if len(zs) > 1 else run(zs[0])[None]


def by_kalman_py(zs: Any) -> Any:
    back = np.linalg.inv(F)  # its prior is a step earlier

    def run(z: Any) -> Any:
        return kalman_filter(F, H, Q, R, back @ MEAN, back @ (COV - Q) @ back.T, z).means

    return jax.vmap(run)(zs) if len(zs) > 1 else run(zs[0])[None]


def by_filterpy(tracks: list[list[Any]]) -> Any:
    means = []
    for reports in tracks:
        filter = KalmanFilter(6, 3)
        filter.x, filter.P, filter.F, filter.Q, filter.H, filter.R = MEAN, COV, F, Q, H, R
        means.append(filter.batch_filter(reports, update_first=True)[0])
    return np.array(means)


def by_stone_soup(tracks: list[list[Any]]) -> Any:
    axes = [linear.ConstantVelocity(DENSITY)] * 3
    predictor = KalmanPredictor(linear.CombinedLinearGaussianTransitionModel(axes))
    updater = KalmanUpdater(LinearGaussian(6, (0, 2, 4), R))
    means = []
    for reports in tracks:
        state = GaussianState(MEAN, COV, EPOCH)
        for time, detection in reports:
            state = predictor.predict(state, time)
            if detection is not None:
                state = updater.update(SingleHypothesis(state, detection))
            means.append(state.state_vector)
    return np.reshape(means, (len(tracks), -1, 6))


def listed(zs: Any) -> list[list[Any]]:
    return [[None if np.isnan(z).any() else z for z in track] for track in zs]


def detections(zs: Any) -> list[list[Any]]:
    times = [EPOCH + timedelta(seconds=DT * step) for step in range(zs.shape[1])]
    return [
        [(t, z if z is None else Detection(z, t)) for t, z in zip(times, track, strict=True)]
        for track in listed(zs)
    ]


def agreement(results: dict[str, Any]) -> None:
    ours = np.asarray(results["kfgen"])
    for name, theirs in results.items():
        part = ours[: len(theirs), : theirs.shape[1]]
        np.testing.assert_allclose(theirs, part, rtol=1e-7, atol=1e-6, err_msg=name)


def comparison(job: str, runs: int, steps: int, detection: float | None = None) -> Comparison:
    prior, reporting = kf.Gaussian(MEAN, COV), {"gps": kf.Reporting(detection=detection)}
    tracks = kf.simulate(
        kf.Scenario(MODEL, DT * np.arange(steps), prior, reporting=reporting), runs
    )
    on_device, gaps = tracks.measurements["gps"], detection is not None
    zs = np.asarray(on_device)
    parts = {"simdkalman": zs[:, :5000], "FilterPy": zs[:50, :5000], "Stone Soup": zs[:5, :500]}
    calls = {
        "kfgen": partial(by_kfgen, kf.KalmanFilter(MODEL), tracks, prior),
        "dynamax": partial(jax.jit(partial(by_dynamax, gaps)), on_device),
        **({} if gaps else {"kalman-py": partial(jax.jit(by_kalman_py), on_device)}),
        "simdkalman": partial(by_simdkalman, parts["simdkalman"]),
        "FilterPy": partial(by_filterpy, listed(parts["FilterPy"])),
        "Stone Soup": partial(by_stone_soup, detections(parts["Stone Soup"])),
    }
    fewer = {name: part[..., 0].size for name, part in parts.items()}
    return Comparison(job, runs * steps, calls, fewer, agreement)


def comparisons() -> Iterator[Comparison]:
    yield comparison("Linear, 4,096 tracks with shared times", 4096, 100)
    yield comparison("Linear, 4,096 tracks, a fifth of scans missed", 4096, 100, detection=0.8)
    yield comparison("Linear, one track of 100,000 steps", 1, 100_000)

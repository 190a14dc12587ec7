import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import finite_differences

import kfgen as kf

LINE = kf.Model(kf.ConstantVelocity("x"), {"r": kf.Position("x", sigma=2.0)})
CURVE = kf.Model(kf.ConstantAcceleration("x"), {"r": kf.Position("x", sigma=2.0)})


def ghk_by_hand(times, z, x, g, h, k):
    x, last, rows = np.array(x, float), times[0] - (times[1] - times[0]), []
    for dt, time, report in zip(np.diff(times, prepend=times[0]), times, z, strict=True):
        x = np.array([x[0] + dt * x[1] + dt**2 / 2 * x[2], x[1] + dt * x[2], x[2]])
        if not np.isnan(report):
            T, last = time - last, time
            x = x + (report - x[0]) * np.array([g, h / T, 2 * k / T**2])
        rows.append(x)
    return np.array(rows)


def uneven(seed=0, steps=30):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.5, 2, steps))
    return times, np.where(np.arange(steps) % 7 == 5, np.nan, 3 * times + rng.normal(size=steps))


@pytest.mark.parametrize(
    ("filter", "gains"),
    [
        (kf.GHFilter(LINE, 0.4, 0.1), (0.4, 0.1, 0)),
        (kf.GHFilter.benedict_bordner(LINE, 0.5), (0.5, 1 / 6, 0)),
        (kf.GHFilter.critically_damped(LINE, 0.75), (0.4375, 0.0625, 0)),
        (kf.GHKFilter.critically_damped(CURVE, 0.5), (0.875, 0.5625, 0.0625)),
        (kf.GHKFilter.optimum(CURVE, 0.75), (0.75, 0.5, 1 / 12)),
    ],
)
def test_families_on_uneven_steps_with_gaps(filter, gains):
    (times, z), size = uneven(), len(filter.model.states)
    prior = kf.Gaussian([1, 2, 0][:size], np.eye(size))
    expected = ghk_by_hand(times, z, [1, 2, 0], *gains)[:, :size]
    assert_allclose(filter.run(kf.Tracks(times, {"r": z}), prior).mean, expected, rtol=1e-11)


def test_live_matches_once_the_first_interval_is_known():
    (times, z), live = uneven(), kf.GHFilter(LINE, 0.4, 0.1).live(kf.Gaussian([1, 2], np.eye(2)))
    means = [live.update(time, "r", report).mean for time, report in zip(times, z, strict=True)]
    assert_allclose(means[1:], ghk_by_hand(times, z, [1, 2, 0], 0.4, 0.1, 0)[1:, :2], rtol=1e-11)


def test_covariance_settles_at_the_noise_ratios_after_a_two_point_start():
    g, h, z = 0.4, 0.1, np.random.default_rng(0).normal(size=200)
    tracks = kf.Tracks(2.0 * np.arange(200), {"r": z})
    estimates = kf.GHFilter(LINE, g, h).run(tracks)
    assert_allclose(estimates.mean[1], [z[1], (z[1] - z[0]) / 2], atol=1e-5)
    ratio = (2 * g**2 + 2 * h + g * h) / (g * (4 - 2 * g - h))  # Brookner (1.2-19)
    assert_allclose(estimates.predicted_cov[-1, 0, 0], 4 * ratio, rtol=1e-10)
    assert_allclose(
        kf.FixedGainFilter(LINE, [[g], [h / 2]]).run(tracks).mean, estimates.mean, atol=1e-12
    )


def test_gains_for_each_axis_act_on_a_radar_report_converted_to_position():
    model = kf.Model(
        kf.ConstantVelocity("xy"), {"r": kf.Spherical(sigma_range=1.0, sigma_azimuth=0.01)}
    )
    (times, x), (_, y) = uneven(), uneven(1)
    tracks = kf.Tracks(times, {"r": np.c_[np.hypot(x, y - 50), np.arctan2(x, y - 50)]})
    estimates = kf.GHFilter(model, [0.4, 0.7], [0.1, 0.3]).run(
        tracks, kf.Gaussian([1, 2, -40, 0], np.eye(4))
    )
    assert_allclose(
        estimates.mean[:, :2], ghk_by_hand(times, x, [1, 2, 0], 0.4, 0.1, 0)[:, :2], atol=1e-10
    )
    assert_allclose(
        estimates.mean[:, 2:],
        ghk_by_hand(times, y - 50, [-40, 0, 0], 0.7, 0.3, 0)[:, :2],
        atol=1e-10,
    )


@pytest.mark.parametrize(
    "build",
    [lambda v: kf.GHFilter(LINE, v[0], v[1]), lambda v: kf.FixedGainFilter(LINE, v[:, None])],
)
def test_gradients_and_traced_instability(build):
    times, z = uneven()

    def loss(values):
        estimates = build(values).run(kf.Tracks(times, {"r": z}))
        return (estimates.mean[:, 1] ** 2).sum(), estimates.status

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    assert_allclose(
        both(np.array([0.4, 0.1]))[1],
        finite_differences(lambda v: both(v)[0][0], [0.4, 0.1]),
        rtol=1e-6,
    )
    assert both(np.array([1.5, 1.9]))[0][1] & kf.Status.INVALID

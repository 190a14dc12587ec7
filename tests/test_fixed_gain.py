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


def line(coupling=None, **noise):
    return kf.Model(
        kf.ConstantVelocity("x", **noise), {"r": kf.Position("x", sigma=2.0, coupling=coupling)}
    )


def test_gains_from_the_tracking_index_are_those_of_the_riccati_equation():
    rng = np.random.default_rng(0)
    for index, ratio in zip(10 ** rng.uniform(-3, 2, 20), rng.uniform(-2, 2, 20), strict=True):
        model = line(0.5 * ratio, sigma_acceleration=index * 2 / 0.5**2)
        g, h = kf.GHFilter.from_tracking_index(model, index, 0.5).gains
        assert_allclose([g, h / 0.5], kf.steady_state(model, 0.5).gain[:, 0], rtol=1e-8)
        assert_allclose(
            kf.GHFilter.asquith_friedland(
                LINE, g := kf.GHFilter.from_tracking_index(LINE, index).g
            ).h,
            index * np.sqrt(1 - g),
            rtol=1e-9,
        )
        g, h, k = kf.GHKFilter.from_tracking_index(CURVE, index).gains
        assert_allclose([4 * k**2 / (1 - g), h], [index**2, kf.GHKFilter.simpson(CURVE, g, k).h])


def test_a_coupled_sensor_is_stable_just_where_the_poles_say():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(200):
        order, dt, coupling = rng.choice([2, 3]), rng.uniform(0.5, 2), rng.uniform(-3, 3)
        gains = rng.uniform([-1, 0, 0], [3, 1.5, 0.1])[:order]
        model = kf.Model(kf.Polynomial("x", order - 1), line(coupling).sensors)
        filter = (kf.GHFilter if order == 2 else kf.GHKFilter)(model, *gains)
        F = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])[:order, :order]
        taken = np.outer(gains * [1, 1 / dt, 2 / dt**2][:order], [1, coupling, 0][:order])
        verdicts.append(np.abs(np.linalg.eigvals(F - F @ taken)).max() < 1)
        assert filter.is_stable(dt) == verdicts[-1]
    assert 40 < sum(verdicts) < 160


def test_a_down_chirp_s_optimal_gains_run_though_g_is_far_above_1():
    model, tracks = (
        line(-10.0, sigma_acceleration=2.0),
        kf.Tracks(np.arange(300.0), {"r": np.ones(300)}),
    )
    filter = kf.GHFilter.from_tracking_index(model, 1.0, dt=1.0)
    assert filter.g > 1.9 and kf.GHFilter(model, 2.5, 0.2).is_stable(1.0)
    estimates = kf.GHFilter(model, *filter.gains).run(tracks, keep="cov")
    assert_allclose(estimates.cov[-1], kf.steady_state(model, 1.0).cov, rtol=1e-9)
    with pytest.raises(ValueError, match="unstable at steps of 1 s"):
        kf.GHFilter(model, 0.5, 0.2).run(tracks)
    with pytest.raises(ValueError, match="give dt"):
        kf.GHFilter.from_tracking_index(model, 1.0)
    own = kf.Sensor(lambda s, p, t: {"range": s.x - 10 * s.vx}, 2.0)
    assert not kf.GHFilter(kf.Model(model.dynamics, {"r": own}), 0.5, 0.2).is_stable(1.0)


def test_several_sensors_act_as_one_and_reach_the_kalman_covariance():
    speed = kf.Sensor(lambda s, p, t: {"both": s.vx + 0.1 * s.x}, 0.5)
    model = kf.Model(kf.ConstantVelocity("x", q=1.0), {"r": LINE.sensors["r"], "a": speed})
    steady, z = kf.steady_state(model, 1.0), np.random.default_rng(0).normal(size=(60, 2))
    z[3, 0] = z[5, 1] = np.nan
    tracks = kf.Tracks(np.arange(60.0), {"r": z[:, 0], "a": z[:, 1]})
    estimates = kf.FixedGainFilter(model, steady.gain).run(tracks, kf.Gaussian([0, 0], np.eye(2)))
    x, H = np.zeros(2), np.array([[1, 0], [0.1, 1]])
    for mean, report in zip(np.asarray(estimates.mean), z, strict=True):
        x = x + np.asarray(steady.gain) @ np.nan_to_num(report - H @ x)
        assert_allclose(mean, x, atol=1e-12)
        x = np.array([x[0] + x[1], x[1]])
    assert_allclose(estimates.cov[-1], steady.cov, rtol=1e-9)

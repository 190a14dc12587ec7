"""The Kalman filters against a plain textbook filter, published gains and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from estimator_cases import field
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are
from scipy.optimize import least_squares

import kfgen as kf

SIGMAS, SITE = np.array([30, 2e-3, 3e-3, 2]), np.array([100.0, -200, 30])
# Due south of the radar and moving east, so the azimuth wraps.
PRIOR = kf.Gaussian([-800, 100, -2e4, 20, 3e3, 0], np.diag([1e4, 100] * 3))


def radar_model(q=2.0, sigma_range=30.0):
    radar = kf.Spherical(
        sigma_range=sigma_range,
        sigma_azimuth=2e-3,
        sigma_elevation=3e-3,
        sigma_range_rate=2.0,
        site=SITE,
    )
    return kf.Model(kf.ConstantVelocity("xyz", q=q), {"radar": radar})


def plane(q=0.5, sigma=3.0):
    return kf.Model(kf.ConstantVelocity("xy", q=q), {"gps": kf.Position("xy", sigma=sigma)})


def ragged_radar_data(seed, lengths=(20, 7, 13, 1, 20, 16, 9, 18, 20, 4)):
    """Uneven steps, a repeated time, missing channels and scans."""
    rng, data = np.random.default_rng(seed), []
    for length in lengths:
        times = np.cumsum(rng.uniform(0.2, 3, length) * (np.arange(length) != 3))
        path = [textbook.constant_velocity(t - times[0], 0, 3)[0] @ PRIOR.mean for t in times]
        z = np.array([textbook.radar(np.asarray(x), SITE)[0] for x in path]) + SIGMAS * rng.normal(
            size=(length, 4)
        )
        z[1:][(rng.random((length - 1, 4)) < 0.2) | (rng.random((length - 1, 1)) < 0.15)] = np.nan
        data.append((times, z))
    return data


def stacked(data):
    return kf.Tracks.stack([kf.Tracks(times, {"radar": z}) for times, z in data])


@pytest.mark.parametrize(("seed", "backend"), [(0, "kernel"), (1, "kernel"), (2, "xla")])
def test_extended_filter_equals_the_textbook_on_ragged_data(seed, backend):
    data = ragged_radar_data(seed)
    estimates = kf.ExtendedKalmanFilter(radar_model()).run(stacked(data), PRIOR, backend=backend)
    assert not np.any(estimates.status)
    for i, (times, z) in enumerate(data):
        expected = textbook.kalman(
            times, z, *map(np.asarray, PRIOR), lambda dt: textbook.constant_velocity(dt, 2, 3),
            lambda x: textbook.radar(x, SITE), np.diag(SIGMAS**2), angles=(1, 2),
        )  # fmt: skip
        for name, value in expected.items():
            actual = field(estimates, name)[i]
            assert_allclose(
                actual[: len(z)] if actual.ndim else actual, value, rtol=1e-8, atol=1e-7
            )


def test_float32_stays_close_to_float64():
    ekf, tracks = kf.ExtendedKalmanFilter(radar_model()), stacked(ragged_radar_data(0))
    single, double = ekf.run(tracks, PRIOR, dtype="float32"), ekf.run(tracks, PRIOR)
    assert single.mean.dtype == single.cov.dtype == np.float32
    assert_allclose(single.mean, double.mean, atol=0.05)


def test_two_sensors_with_correlated_noise_equal_one_joint_update():
    R, rng = np.array([[4, 1.5, 0], [1.5, 1, 0], [0, 0, 0.25]]), np.random.default_rng(0)
    sensors = {
        "zgps": kf.Position("xy", cov=R[:2, :2]),
        "log": kf.Sensor(lambda s, p, t: {"speed": s.vx}, {"speed": 0.5}),
    }
    z, times = rng.normal(size=(12, 3)), np.arange(12.0)
    z[rng.random(z.shape) < 0.3] = np.nan
    kalman = kf.KalmanFilter(kf.Model(kf.ConstantVelocity("xy", q=1.0), sensors))
    estimates = kalman.run(
        kf.Tracks(times, {"zgps": z[:, :2], "log": z[:, 2]}), kf.Gaussian(np.zeros(4), np.eye(4))
    )
    H = np.eye(4)[[0, 2, 1]]
    expected = textbook.kalman(
        times,
        z,
        np.zeros(4),
        np.eye(4),
        lambda dt: textbook.constant_velocity(dt, 1, 2),
        lambda x: (H @ x, H),
        R,
    )
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(field(estimates, name), expected[name], rtol=1e-11, atol=1e-13)


def test_table_one_of_chidambara_and_shivaprasad():
    printed = """3349 831 185  3363 1865 671  3989 3008 1182  4699 3779 1440  5122 3998 1430
        5243 3862 1291  5187 3594 1129  5055 3309 984  4901 3050 865  4749 2828 772  4609 2643 699
        4484 2492 644  4377 2369 602  4286 2273 572  4211 2199 550  4151 2144 536  4105 2105 527
        4071 2078 522  4047 2061 519  4030 2051 518  4020 2045 517  4014 2043 518  4010 2041 518
        4009 2040 518"""
    model = kf.Model(
        kf.ConstantAcceleration("x", sigma_step=1.0), {"r": kf.Position("x", sigma=15.0)}
    )
    tracks = kf.Tracks(0.5 * np.arange(25), {"r": np.r_[np.nan, np.zeros(24)]})
    gains = (
        kf.KalmanFilter(model)
        .run(tracks, kf.Gaussian(np.zeros(3), np.diag([100, 50, 50])))
        .gain["r"]
    )
    assert_allclose(gains[1:].ravel(), np.array(printed.split(), float) / 1e4, rtol=0, atol=0.51e-4)


def test_steady_state_solves_the_riccati_equation():
    F, Q = textbook.constant_velocity(2, 0.5, 2)
    H = np.eye(4)[::2]
    P = solve_discrete_are(F.T, H.T, Q, 9 * np.eye(2))
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 9 * np.eye(2))
    steady = kf.steady_state(plane(), 2.0)
    for actual, expected in zip(
        (steady.gain, steady.cov, steady.predicted_cov), (K, P - K @ H @ P, P), strict=True
    ):
        assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


def test_iterating_finds_the_most_probable_state_and_counts_the_report_once():
    mean, cov = np.array([900.0, 0, 300, 0, 500, 0]), np.diag([300.0**2, 25] * 3)
    z = textbook.radar(np.array([600.0, 3, 700, 0, 400, 0]), SITE)[0]
    estimates = kf.ExtendedKalmanFilter(radar_model(), iterations=15).run(
        kf.Tracks([0.0], {"radar": z[None]}), kf.Gaussian(mean, cov)
    )

    def misfit(x):
        return np.r_[(x - mean) / np.sqrt(np.diag(cov)), (textbook.radar(x, SITE)[0] - z) / SIGMAS]

    best = least_squares(misfit, mean, xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point")
    assert_allclose(estimates.mean[0], best.x, atol=1e-4)
    assert_allclose(estimates.cov[0], np.linalg.inv(best.jac.T @ best.jac), rtol=1e-4, atol=1e-6)


def test_a_gated_report_is_a_missing_one():
    (times, z), ekf = ragged_radar_data(3)[0], kf.ExtendedKalmanFilter(radar_model(), gate=40.0)
    wild, missing = z.copy(), z.copy()
    wild[9], missing[9] = z[0] + [5000, 0, 0, 0], np.nan
    estimates = ekf.run(kf.Tracks(times, {"radar": np.stack([wild, missing])}), PRIOR)
    assert_array_equal(estimates.status, [kf.Status.GATED, 0])
    assert_allclose(estimates.mean[0], estimates.mean[1], rtol=1e-13)
    assert estimates.nis["radar"][0, 9] > 40


def test_a_start_from_the_first_reports_is_the_least_squares_line():
    times, rng = np.array([0, 1, 2.5, 3, 5, 8]), np.random.default_rng(0)
    z = 1e6 + np.outer(times, [200, -100]) + 3 * rng.normal(size=(6, 2))
    z[0] = np.nan
    estimates = kf.KalmanFilter(plane(q=0.0)).run(kf.Tracks(times, {"gps": z}))
    design = np.c_[np.ones(5), times[1:] - 8]
    assert_allclose(estimates.mean[-1], np.linalg.lstsq(design, z[1:])[0].T.ravel(), atol=1e-3)
    assert_allclose(estimates.cov[-1, :2, :2], 9 * np.linalg.inv(design.T @ design), rtol=1e-5)


@pytest.mark.parametrize(
    "sensor",
    [
        kf.Spherical(sigma_range=1.0, sigma_azimuth=1e-4, site=(50, 50), azimuth_from="x"),
        kf.Sensor(
            lambda s, p, t: {
                "r": jnp.hypot(s.x - 50, s.y - 50),
                "b": jnp.arctan2(s.y - 50, s.x - 50),
            },
            [1, 1e-4],
            angles=["b"],
        ),
    ],
)
def test_nonlinear_sensors_start_on_their_first_report(sensor):
    angles = np.linspace(-3.1, 3.1, 9)
    z = np.stack([np.full(9, 4e4), angles], -1)[:, None]
    ekf = kf.ExtendedKalmanFilter(kf.Model(kf.ConstantVelocity("xy", q=1.0), {"s": sensor}))
    estimates = ekf.run(kf.Tracks([0.0], {"s": z}))
    assert not np.any(estimates.status)
    assert_allclose(
        estimates.mean[:, 0, ::2], 50 + 4e4 * np.c_[np.cos(angles), np.sin(angles)], atol=1e-6
    )
    assert_allclose(np.linalg.eigvalsh(estimates.cov[:, 0, ::2, ::2]), [[1, 16]] * 9, rtol=1e-5)


def test_inputs_hold_until_the_next_time_stamp_and_sigmas_replace_the_noise():
    pushed = kf.Dynamics(("x", "vx"), lambda s, p, t: {"x": s.vx, "vx": p.thrust})
    kalman = kf.KalmanFilter(kf.Model(pushed, {"s": kf.Position("x", sigma=1.0)}))
    tracks = kf.Tracks(
        [0, 2, 3],
        {"s": [np.nan, np.nan, 19]},
        inputs={"thrust": [3, -6, 99]},
        sigmas={"s": [1, 1, 2]},
    )
    estimates = kalman.run(tracks, kf.Gaussian([0, 0], np.diag([1, 0])))
    assert_allclose(estimates.mean, [[0, 0], [6, 6], [9 + 10 / 5, 0]], atol=1e-13)


@pytest.mark.parametrize("prior", [PRIOR, None])
def test_live_equals_the_batch_run(prior):
    (times, z), ekf = ragged_radar_data(0)[0], kf.ExtendedKalmanFilter(radar_model())
    batch, live = ekf.run(kf.Tracks(times, {"radar": z}), prior), ekf.live(prior)
    for i, time in enumerate(times + 1.7e9):
        if i:
            assert_allclose(live.predict(time).mean, batch.predicted_mean[i], atol=1e-2)
        mean, cov = live.update(time, "radar", z[i])
        assert_allclose(mean, batch.mean[i], atol=1e-2)  # Unix time resolves only 0.2 µs
    assert_allclose(cov, batch.cov[-1], rtol=1e-4)
    assert_allclose(live.log_likelihood, batch.log_likelihood, rtol=1e-5)


@pytest.mark.parametrize(
    ("backend", "prior", "iterations"),
    [("kernel", None, 1), ("kernel", PRIOR, 2), ("xla", PRIOR, 1)],
)
def test_gradients_match_finite_differences(backend, prior, iterations):
    tracks = stacked(ragged_radar_data(0))

    def loss(values):
        ekf = kf.ExtendedKalmanFilter(radar_model(*values), iterations)
        estimates = ekf.run(tracks, prior, backend=backend)
        return (
            estimates.log_likelihood.sum()
            + estimates.mean[:, -1, 1].sum()
            + jnp.nansum(estimates.nis["radar"])
        )

    both = jax.jit(jax.value_and_grad(loss))
    expected = textbook.finite_differences(lambda values: both(values)[0], [2, 30], step=1e-3)
    assert_allclose(both(np.array([2.0, 30]))[1], expected, rtol=1e-4)


def test_vmap_and_grad_over_measurements_and_the_prior():
    z, H = np.random.default_rng(0).normal(size=(3, 5, 2)), np.eye(4)[::2]

    def likelihood(z, mean):
        tracks = kf.Tracks(np.arange(5.0), {"gps": z})
        return kf.KalmanFilter(plane()).run(tracks, kf.Gaussian(mean, np.eye(4))).log_likelihood

    def reference(flat):
        return textbook.kalman(
            np.arange(5.0), flat[:10].reshape(5, 2), flat[10:], np.eye(4),
            lambda dt: textbook.constant_velocity(dt, 0.5, 2), lambda x: (H @ x, H), 9 * np.eye(2),
        )["log_likelihood"]  # fmt: skip

    of_z, of_mean = jax.vmap(jax.grad(likelihood, (0, 1)), (0, None))(z, np.ones(4))
    expected = textbook.finite_differences(reference, np.r_[z[1].ravel(), np.ones(4)], 1e-3)
    assert_allclose(np.r_[of_z[1].ravel(), of_mean[1]], expected, rtol=1e-6)


def test_a_bound_run_can_be_jitted_and_dates_serve_as_times():
    dates = np.array(["2020-01-01T23:59:58", "2020-01-02T00:00:02"], "datetime64[s]")
    tracks = kf.Tracks(dates, {"gps": [[0, 0], [400, 0]]})
    assert tracks.epoch == dates[0]
    assert_allclose(jax.jit(kf.KalmanFilter(plane()).run)(tracks).mean[1, 1], 100, rtol=1e-4)


def test_a_new_value_does_not_recompile(caplog):
    tracks = kf.Tracks(np.arange(5.0), {"gps": np.ones((5, 2))})
    kf.KalmanFilter(plane(1.0, 2.0)).run(tracks)
    with jax.log_compiles():
        kf.KalmanFilter(plane(3, np.float32(4))).run(tracks)
    assert "Compiling" not in caplog.text


def test_one_long_track_among_many_short_is_not_padded():
    rng, kalman = np.random.default_rng(0), kf.KalmanFilter(plane())
    parts = [
        kf.Tracks(np.arange(n), {"gps": rng.normal(size=(n, 2))})
        for n in [3] * 30 + [9000] + [2] * 30
    ]
    tracks = kf.Tracks.stack(parts)
    assert sum(x.size for x in jax.tree.leaves(tracks)) < 0.5 * 61 * 9000 * 2
    estimates = kalman.run(tracks, keep=["mean", "log_likelihood"])
    assert estimates.cov is None
    for i in (0, 30, 60):
        alone = kalman.run(tracks[i], keep=["mean", "log_likelihood"])
        assert_array_equal(tracks[i].measurements["gps"], parts[i].measurements["gps"])
        assert_allclose(estimates.mean[i, : tracks.lengths[i]], alone.mean, rtol=1e-9)
        assert_allclose(estimates.log_likelihood[i], alone.log_likelihood)

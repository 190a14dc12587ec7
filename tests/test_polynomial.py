import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import finite_differences

import kfgen as kf


def polynomial(degree, **noise):
    return kf.Model(kf.Polynomial("x", degree, **noise), {"r": kf.Position("x", sigma=2.0)})


def ragged(seed=0, steps=30):
    """Uneven steps, one long gap, two repeated time stamps and some missed scans."""
    rng = np.random.default_rng(seed)
    dt = rng.uniform(0.5, 2, steps)
    dt[[2, 15]], dt[20] = 0, 25
    times = np.cumsum(dt)
    z = 1e4 + 300 * times + 50 * np.sin(times / 3) + rng.normal(size=steps)
    return times, np.where(np.arange(steps) % 7 == 4, np.nan, z)


def batch_weights(times, now, order, theta=1.0, coupling=0.0):
    """(order, samples), oldest first."""
    rows = np.stack([(times - now) ** i / math.factorial(i) for i in range(order)], axis=1)
    rows[:, 1:] += coupling * rows[:, :-1].copy()
    root = np.sqrt(theta ** np.arange(len(times)))[::-1]
    scale = np.abs(rows).max(0)
    return np.linalg.pinv(root[:, None] * rows / scale) * root / scale[:, None]


def assert_fits(estimates, times, z, order, length=None, **options):
    checked = 0
    for step, now in enumerate(times):
        kept = np.flatnonzero(~np.isnan(z[: step + 1]))[-(length or len(z)) :]
        if len(set(times[kept])) >= order:
            W, checked = batch_weights(times[kept], now, order, **options), checked + 1
            assert_allclose(estimates.mean[step], W @ z[kept], rtol=1e-7, atol=1e-7)
            assert_allclose(estimates.cov[step], 4 * W @ W.T, rtol=1e-6, atol=1e-8)
    assert checked > 20 and estimates.status == 0


@pytest.mark.parametrize("degree", [0, 4])
def test_each_memory_is_the_batch_fit_on_ragged_times(degree):
    (times, z), model, order = ragged(), polynomial(degree), degree + 1
    tracks = kf.Tracks(times, {"r": z})
    assert_fits(kf.ExpandingMemoryFilter(model).run(tracks), times, z, order)
    assert_fits(kf.FadingMemoryFilter(model, 0.8).run(tracks), times, z, order, theta=0.8)
    assert_fits(kf.FixedMemoryFilter(model, 8).run(tracks), times, z, order, length=8)


def test_a_coupled_sensor_is_fitted_exactly_whatever_the_prior():
    model = kf.Model(kf.ConstantVelocity("x"), {"r": kf.Position("x", sigma=2.0, coupling=-0.7)})
    (times, z), prior = ragged(1), kf.Gaussian([-5e3, 40], np.eye(2))
    for filter, length in (kf.ExpandingMemoryFilter(model), 0), (kf.FixedMemoryFilter(model, 5), 5):
        estimates = filter.run(kf.Tracks(times, {"r": z}), prior)
        assert_fits(estimates, times, z, 2, length, coupling=-0.7)


def test_fading_memory_with_a_prior_is_critically_damped_from_the_start():
    model, z = polynomial(2), ragged()[1][5:11]
    tracks, prior = kf.Tracks(0.1 * np.arange(6), {"r": z}), kf.Gaussian([1e4, 0, 0], np.eye(3))

    def gain(theta):
        return kf.FadingMemoryFilter(model, theta).run(tracks, prior, keep="gain").gain["r"][..., 0]

    expected = [0.875, 0.5625 / 0.1, 2 * 0.0625 / 0.01]  # Brookner (1.3-8) at theta = 0.5
    assert_allclose(gain(0.5), np.tile(expected, (6, 1)), rtol=1e-11)
    both = jax.jit(jax.value_and_grad(lambda theta: gain(theta[0]).sum()))
    slope = finite_differences(lambda theta: both(theta)[0], [0.6])
    assert_allclose(both(np.array([0.6]))[1], slope, rtol=1e-6)


def test_a_window_s_covariance_counts_process_noise_and_a_radar_s_correlation():
    sensors = {"r": kf.Spherical(sigma_range=5.0, sigma_azimuth=2e-3)}
    model = kf.Model(kf.ConstantVelocity("xy", q=3.0), sensors)
    start = kf.Gaussian([2e4, 100, 3e4, 0], np.eye(4))
    tracks = kf.simulate(kf.Scenario(model, ragged()[0][:12], start), 4000, seed=0)
    estimates = kf.FixedMemoryFilter(model, 4).run(tracks, keep=("mean", "cov"))
    errors = np.asarray(estimates.mean[:, -1] - tracks.truth[:, -1])
    white = np.linalg.solve(np.linalg.cholesky(estimates.cov[0, -1]), errors.T)
    assert_allclose(np.cov(white), np.eye(4), atol=0.07)  # 3 sigma for 4,000 runs


def test_a_window_claims_nothing_across_a_slanted_report():
    sensors = {"r": kf.Position("xy", precision=np.outer([0.6, 0.8], [0.6, 0.8]))}
    filter = kf.FixedMemoryFilter(kf.Model(kf.Polynomial("xy", 0), sensors), 2)
    tracks, across = kf.Tracks(np.arange(20.0), {"r": np.ones((20, 2))}), np.array([0.8, -0.6])
    estimates = filter.run(tracks, kf.Gaussian([0, 0], 1e4 * np.eye(2)), keep="cov")
    assert_allclose(across @ estimates.cov[-1] @ across, 1e4)


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("at least 3", lambda: kf.FixedMemoryFilter(polynomial(2), 2)),
        ("whole number", lambda: kf.FixedMemoryFilter(polynomial(1), 4.5)),
        ("above 0 and below 1", lambda: kf.FadingMemoryFilter(polynomial(1), 1.0)),
        (
            "needs Polynomial dynamics.*not Singer",
            lambda: kf.ExpandingMemoryFilter(
                kf.Model(kf.Singer("x", sigma=1.0, tau=1.0), polynomial(0).sensors)
            ),
        ),
    ],
)
def test_bad_input(message, build):
    with pytest.raises(ValueError, match=message):
        build()

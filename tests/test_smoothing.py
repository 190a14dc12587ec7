"""Smoothing against batch least squares and published ratios; forecasts against F and Q."""

import estimator_cases as cases
import jax
import numpy as np
import pytest
import textbook
from estimator_cases import PRIOR, plane, ragged, stacked, veiled_plane
from numpy.testing import assert_allclose

import kfgen as kf

SMOOTHERS = {
    "Kalman": lambda: kf.KalmanFilter(plane()),
    "square root": lambda: kf.SquareRootKalmanFilter(plane()),
    "information": lambda: kf.InformationFilter(plane()),
    "unscented": lambda: kf.UnscentedKalmanFilter(veiled_plane()),
    "IMM": lambda: kf.IMM([kf.KalmanFilter(plane())] * 2, [[0.9, 0.1], [0.3, 0.7]]),
}


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "kernel") for name in SMOOTHERS), ("Kalman", "xla")]
)
def test_smoother_equals_batch_least_squares(name, backend):
    for seed in range(3):
        data = ragged(seed)
        smoothed = SMOOTHERS[name]().smooth(stacked(data), PRIOR, backend=backend)
        assert not np.any(smoothed.status) and smoothed.gain is None
        means, covs = zip(*(cases.least_squares(*track) for track in data), strict=True)
        assert_allclose(smoothed.rows("mean"), np.concatenate(means), rtol=1e-8, atol=1e-8)
        assert_allclose(smoothed.rows("cov"), np.concatenate(covs), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("name", "tolerance"), [("information", 1e-8), ("Kalman", 1e-2)])
def test_without_a_prior_it_reaches_back_before_the_first_report(name, tolerance):
    """The Kalman filter's wide start still counts for a little; the information filter has none."""
    ((times, z),) = ragged(0, [16])
    z[0] = np.nan
    smoothed = SMOOTHERS[name]().smooth(kf.Tracks(times, {"gps": z}))
    means, covs = cases.least_squares(times, z, None)
    assert_allclose(smoothed.mean, means, atol=tolerance)
    assert_allclose(smoothed.cov, covs, atol=tolerance)


@pytest.mark.parametrize(
    ("dt", "tau", "sigma", "noise", "ratios"),
    [
        (2, 3, 30, 50, [0.7107980379145539, 0.40401479028926923, 0.6166137451105999]),
        (2.3, 3, 32, 170, [0.6489220408097612, 0.41277317339669073, 0.6877723909009352]),
        (0.444, 5, 160, 30, [0.5764865093184804, 0.3117474937961961, 0.4846992713446296]),
        (4, 20, 32, 170, [0.6765203240073697, 0.3491509488623255, 0.5090588619371994]),
        (1.421, 0.7105, 64, 150, [0.6498023235568396, 0.4858804863926131, 0.8537169223668952]),
    ],
)
def test_mid_track_singer_errors_are_those_of_fitzgeralds_charts(dt, tau, sigma, noise, ratios):
    """Brookner 1998, section 2.10 and its problems, recomputed: smoothed over filtered sigma."""
    model = kf.Model(kf.Singer("x", sigma=sigma, tau=tau), {"radar": kf.Position("x", sigma=noise)})
    tracks = kf.Tracks(dt * np.arange(200), {"radar": np.zeros(200)})
    kalman = kf.KalmanFilter(model)
    filtered, smoothed = kalman.run(tracks).cov[100], kalman.smooth(tracks).cov[100]
    assert_allclose(np.sqrt(np.diag(smoothed) / np.diag(filtered)), ratios, rtol=1e-8)


@pytest.mark.parametrize("kind", [kf.KalmanFilter, kf.SquareRootKalmanFilter])
def test_a_known_start_and_no_process_noise_give_a_line_through_it(kind):
    times, z = np.arange(8.0) ** 1.3, np.array([0.3, 2.2, 4.7, 8.6, 12, 16.4, 20.1, 25.3])
    model = kf.Model(kf.ConstantVelocity("x"), {"gps": kf.Position("x", sigma=1.0)})
    smoothed = kind(model).smooth(
        kf.Tracks(times, {"gps": z}), kf.Gaussian([0, 0], np.diag([0, 4]))
    )
    variance, line = 1 / (times @ times + 1 / 4), np.stack([times, np.ones(8)], 1)
    assert_allclose(smoothed.mean, line * variance * (times @ z), atol=1e-10)
    assert_allclose(smoothed.cov, variance * line[:, None] * line[..., None], atol=1e-10)


def test_unscented_smoothing_cuts_the_error_and_stays_consistent():
    scenario, ukf = cases.turning_scenario(), kf.UnscentedKalmanFilter(cases.turning())
    tracks = kf.simulate(scenario, 256)
    smoothed = ukf.smooth(tracks, scenario.start)
    error = np.asarray(smoothed.mean) - tracks.truth
    nees = (error * np.linalg.solve(smoothed.cov, error[..., None])[..., 0]).sum(-1)
    assert nees.mean() == pytest.approx(5, abs=0.3)
    filtered = ukf.run(tracks, scenario.start, keep="mean")
    assert error[..., 1].std() < 0.5 * (filtered.mean - tracks.truth)[..., 1].std()


def test_gradient_through_the_smoother_equals_finite_differences():
    tracks = stacked(ragged(0))

    @jax.jit
    @jax.value_and_grad
    def function(v):
        smoothed = kf.KalmanFilter(plane(v[0], v[1] * cases.R)).smooth(tracks, PRIOR)
        return (smoothed.mean[..., 1] ** 2).sum() + smoothed.cov.sum()

    point = np.array([0.4, 1.5])
    expected = textbook.finite_differences(lambda v: function(v)[0], point)
    assert_allclose(function(point)[1], expected, rtol=1e-6)


@pytest.mark.parametrize(("name", "ahead"), [("Kalman", [0, 2.5, 600]), ("IMM", 7.0)])
def test_forecast_carries_each_estimate_ahead(name, ahead):
    data = ragged(0)
    forecast = SMOOTHERS[name]().forecast(stacked(data), ahead, PRIOR)
    assert forecast.mean.shape == (4, 16, *np.shape(ahead), 4) and not np.any(forecast.status)
    now = cases.kalman(*data[0])
    for i, seconds in enumerate(np.atleast_1d(ahead)):
        F, Q = cases.motion(seconds)
        assert_allclose(forecast.mean[0].reshape(16, -1, 4)[:, i], now["mean"] @ F.T, rtol=1e-8)
        cov = forecast.cov[0].reshape(16, -1, 4, 4)[:, i]
        assert_allclose(cov, F @ now["cov"] @ F.T + Q, rtol=1e-8)


def test_bad_requests_are_refused():
    tracks, kalman = stacked(ragged(0)), kf.KalmanFilter(plane())
    with pytest.raises(TypeError, match="GHFilter cannot smooth"):
        kf.GHFilter(plane(), 0.5, 0.1).smooth(tracks)
    with pytest.raises(ValueError, match="keep names 'gain'; choose from .*mean"):
        kalman.smooth(tracks, PRIOR, keep="gain")
    with pytest.raises(ValueError, match="ahead is -1.0"):
        kalman.forecast(tracks, -1)
    with pytest.raises(ValueError, match="ahead has shape"):
        kalman.forecast(tracks, [[1.0]])

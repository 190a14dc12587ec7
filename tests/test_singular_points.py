"""Value and gradient where formulas usually break."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import finite_differences

import kfgen as kf

BACKENDS = pytest.mark.parametrize("backend", ["kernel", "xla"])


def check_gradient(likelihood, point, step=1e-4, rtol=1e-5):
    both = jax.jit(jax.value_and_grad(likelihood))
    value, gradient = both(np.array(point, float))
    assert np.isfinite(value)
    assert_allclose(
        gradient, finite_differences(lambda v: both(v)[0], point, step), rtol=rtol, atol=1e-7
    )


@BACKENDS
def test_drag_from_rest_with_a_zero_step_and_a_missing_report(backend):
    tracks = kf.Tracks([0, 0, 1, 2, 3], {"s": [100, 101, np.nan, 82, 60]})

    def likelihood(v):
        model = kf.Model(kf.Ballistic("z", beta=v[0], q=0.1), {"s": kf.Position("z", sigma=1.0)})
        prior = kf.Gaussian(jnp.array([100, v[1]]), np.eye(2))
        return kf.ExtendedKalmanFilter(model).run(tracks, prior, backend=backend).log_likelihood

    check_gradient(likelihood, [50, 0], rtol=1e-4)


def test_zero_turn_rate():
    tracks = kf.Tracks(np.arange(4.0), {"s": [[0, 0], [10, 1], [20, 2], [29, 5]]})

    def likelihood(v):
        model = kf.Model(
            kf.CoordinatedTurn("xy", q=0.1, q_turn=v[0]), {"s": kf.Position("xy", sigma=1.0)}
        )
        prior = kf.Gaussian(jnp.array([0, 10, 0, 0, v[1]]), np.diag([1, 1, 1, 1, 0.01]))
        return kf.ExtendedKalmanFilter(model).run(tracks, prior).log_likelihood

    check_gradient(likelihood, [1e-3, 0])


@BACKENDS
def test_singular_process_noise_and_prior(backend):
    tracks = kf.Tracks([0, 1, 1, 2], {"s": [0.5, 1, np.nan, 3]})

    def likelihood(v):
        model = kf.Model(
            kf.ConstantVelocity("x", sigma_acceleration=v[0]), {"s": kf.Position("x", sigma=v[1])}
        )
        return (
            kf.KalmanFilter(model)
            .run(tracks, kf.Gaussian([0, 1], np.zeros((2, 2))), backend=backend)
            .log_likelihood
        )

    check_gradient(likelihood, [0.7, 0.4])


@BACKENDS
def test_overhead_and_on_the_sensor_skip_only_the_channels_with_no_derivative(backend):
    z = np.broadcast_to([1010.0, 0.3, 1.5], (3, 1, 3))
    prior = kf.Gaussian([[0, 0, 1000], [0, 0, 0], [20, 60, 1000]], 100 * np.eye(3))

    def run(v):
        radar = kf.Spherical(
            sigma_range=v[0], sigma_azimuth=0.1, sigma_elevation=0.1, site=jnp.array([0, 0, v[1]])
        )
        ekf = kf.ExtendedKalmanFilter(kf.Model(kf.Polynomial("xyz", 0), {"r": radar}))
        estimates = ekf.run(kf.Tracks([0.0], {"r": z}), prior, backend=backend)
        return estimates.log_likelihood[0] + 0 * estimates.log_likelihood.sum(), estimates

    gradient, estimates = jax.jit(jax.grad(run, has_aux=True))(np.array([10.0, 0]))
    assert_array_equal(estimates.status, [kf.Status.SINGULAR, kf.Status.SINGULAR, 0])
    assert_allclose(estimates.mean[:2, 0], [[0, 0, 1005], [0, 0, 0]])
    assert_allclose(gradient, [10 * (100 / 200**2 - 1 / 200), -10 / 200])  # of the range alone


@BACKENDS
def test_a_diverging_track_spoils_no_other_and_no_gradient(backend):
    z = np.random.default_rng(0).normal(size=(3, 6, 1))
    wild = z.copy()
    wild[1, 2] = 1e300

    @jax.jit
    def derivatives(z, weights):
        def run(q):
            model = kf.Model(kf.ConstantVelocity("x", q=q), {"s": kf.Position("x", sigma=1.0)})
            estimates = kf.KalmanFilter(model).run(
                kf.Tracks(np.arange(6.0), {"s": z}), backend=backend
            )
            return estimates.log_likelihood @ weights, estimates

        return jax.grad(run, has_aux=True)(1.0)

    (gradient, spoilt), (expected, clean) = (
        derivatives(wild, np.ones(3)),
        derivatives(z, np.array([1.0, 0, 1])),
    )
    assert_array_equal(spoilt.status, [0, kf.Status.DIVERGED, 0])
    assert_array_equal(spoilt.mean[::2], clean.mean[::2])
    assert_allclose(gradient, expected)


def test_bad_traced_values_set_the_status():
    @jax.jit
    def status(q, variance, dt):
        model = kf.Model(kf.ConstantVelocity("x", q=q), {"s": kf.Position("x", sigma=1.0)})
        tracks = kf.Tracks(dt * np.arange(3), {"s": np.zeros(3)})
        return kf.KalmanFilter(model).run(tracks, kf.Gaussian([0, 0], variance * np.eye(2))).status

    assert status(1.0, 1.0, 1.0) == 0
    for bad in [(-1e-3, 1.0, 1.0), (1.0, -1e-3, 1.0), (1.0, 1.0, -0.1)]:
        assert status(*bad) & kf.Status.INVALID


def test_a_track_with_no_report_and_no_prior_says_so():
    model = kf.Model(kf.ConstantVelocity("x", q=1.0), {"s": kf.Position("x", sigma=1.0)})
    z = np.array([[1, 2], [np.nan, np.nan]])[..., None]
    assert_array_equal(
        kf.KalmanFilter(model).run(kf.Tracks([0, 1], {"s": z})).status, [0, kf.Status.NO_START]
    )

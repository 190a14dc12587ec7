import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm
from textbook import constant_velocity, finite_differences

import kfgen as kf


def model_of(dynamics):
    first = dynamics.states[0]
    return kf.Model(dynamics, {"s": kf.Sensor(lambda s, p, t: {"z": s[first]}, sigma=1.0)})


def singer_exact(dt, sigma, tau):
    """Brookner (2.9-8) and (2.9-10), in enough digits to survive their cancellation."""
    with mpmath.workdps(80):
        a = 1 / mpmath.mpf(tau)
        u = a * dt
        E = mpmath.exp(-u)
        F = [[1, dt, (u - 1 + E) / a**2], [0, 1, (1 - E) / a], [0, 0, E]]
        q11 = (1 - E**2 + 2 * u + 2 * u**3 / 3 - 2 * u**2 - 4 * u * E) / a**4
        q12 = (E**2 + 1 - 2 * E + 2 * u * E - 2 * u + u**2) / a**3
        q13, q22 = (1 - E**2 - 2 * u * E) / a**2, (4 * E - 3 - E**2 + 2 * u) / a**2
        q23 = (E**2 + 1 - 2 * E) / a
        Q = [[q11, q12, q13], [q12, q22, q23], [q13, q23, 1 - E**2]]
        return np.array(F, float), sigma**2 * np.array(Q, float)


@pytest.mark.parametrize("tau", [0.01, 20.0, 5000.0])
@pytest.mark.parametrize("sigma", [1e-6, 1e4])
def test_singer_holds_nine_digits_in_every_entry(tau, sigma):
    model = kf.Model(kf.Singer("x", sigma=sigma, tau=tau), {"s": kf.Position("x", sigma=1.0)})
    for dt in tau * np.logspace(-6, 2, 25):
        for actual, expected in zip(
            model.discretize(dt), singer_exact(dt, sigma, tau), strict=True
        ):
            assert_allclose(actual, expected, rtol=1e-9)


def test_singer_in_float32_where_the_closed_form_goes_negative():
    model = kf.Model(kf.Singer("x", sigma=3.0, tau=20.0), {"s": kf.Position("x", sigma=1.0)})
    tracks = kf.Tracks([0, 0.1], {"s": np.full((2, 1), np.nan)})
    estimates = kf.KalmanFilter(model).run(
        tracks, kf.Gaussian(np.zeros(3), np.zeros((3, 3))), dtype="float32"
    )
    assert_allclose(estimates.cov[1], singer_exact(0.1, 3.0, 20.0)[1], rtol=1e-5)


def test_polynomial_noise_conventions():
    dt, held = 0.7, np.array([0.7**2 / 2, 0.7])
    cases = [
        (
            kf.ConstantVelocity("xy", q=[1.0, 3.0]),
            block_diag(*(constant_velocity(dt, q, 1)[1] for q in (1, 3))),
        ),
        (kf.ConstantVelocity("x", sigma_acceleration=2.0), 4 * np.outer(held, held)),
        (kf.ConstantAcceleration("x", sigma_step=2.0), np.diag([0, 0, 4.0])),
        (kf.ConstantVelocity("x"), np.zeros((2, 2))),
    ]
    for dynamics, Q in cases:
        model = model_of(dynamics)
        assert_allclose(model.discretize(dt)[1], Q, rtol=1e-14)
        assert_array_equal(model.discretize(0.0), [np.eye(len(Q)), 0 * Q])


@pytest.mark.parametrize("degree", [0, 4])
def test_polynomial_of_any_degree(degree):
    F, Q = model_of(kf.Polynomial("x", degree, q=2.0)).discretize(30.0)
    assert_allclose(F, expm(30 * np.eye(degree + 1, k=1)), rtol=1e-12)
    powers = range(degree, -1, -1)
    expected = [
        [
            2 * 30.0 ** (i + j + 1) / (math.factorial(i) * math.factorial(j) * (i + j + 1))
            for j in powers
        ]
        for i in powers
    ]
    assert_allclose(Q, expected, rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_random_linear_systems_match_van_loan(seed):
    A, root = np.random.default_rng(seed).normal(size=(2, 3, 3))
    F, Q = model_of(
        kf.Dynamics(["a", "b", "c"], _linear, noise=_full, params={"A": A, "W": root @ root.T})
    ).discretize(1.3)
    E = expm(1.3 * np.block([[-A, root @ root.T], [np.zeros((3, 3)), A.T]]))
    assert_allclose(F, E[3:, 3:].T, rtol=1e-10)
    assert_allclose(Q, E[3:, 3:].T @ E[:3, 3:], rtol=1e-9)


def _linear(s, p, t):
    return dict(zip("abc", p.A @ jnp.array([s.a, s.b, s.c]), strict=True))


def _full(s, p, t):
    return p.W


def along_the_path(rates, slope, W, x, start, dt):
    n = len(x)

    def joint(t, y):
        A, (F, Q) = slope(y[:n], t), y[n:].reshape(2, n, n)
        return np.r_[rates(y[:n], t), (A @ F).ravel(), (A @ Q + Q @ A.T + W(t)).ravel()]

    first = np.r_[x, np.eye(n).ravel(), np.zeros(n * n)]
    solution = solve_ivp(joint, (start, start + dt), first, "DOP853", rtol=1e-12, atol=1e-16)
    return solution.y[n:, -1].reshape(2, n, n)


def assert_transition(actual, expected):
    assert_allclose(actual[0], expected[0], rtol=1e-6, atol=1e-9)
    sigmas = np.sqrt(np.diag(expected[1]))
    assert_allclose(*(Q / np.outer(sigmas, sigmas) for Q in (actual[1], expected[1])), atol=1e-5)


@pytest.mark.parametrize(
    ("beta", "x", "dt"),
    [
        (5000, [0, 5000, 3e4, -4000], 1),
        (500, [0, 5000, 1e4, -5000], 4),
        (20, [0, 1500, 0, 300], 10),
    ],
)
def test_ballistic_holds_f_in_hard_drag(beta, x, dt):
    def braking(x):
        return 1.225 / (2 * beta) * np.exp(-x[2] / 8500), np.hypot(x[1], x[3])

    def rates(x, t):
        E, v = braking(x)
        return [x[1], -E * v * x[1], x[3], -E * v * x[3] - 9.80665]

    def slope(x, t):  # Brookner (16.3-30), corrected
        (E, v), A = braking(x), np.diag([1.0, 0, 1], k=1)
        A[1::2, 1::2] = -E * (v * np.eye(2) + np.outer(x[1::2], x[1::2]) / v)
        A[1::2, 2] = E * v * x[1::2] / 8500
        return A

    expected = along_the_path(rates, slope, lambda t: np.diag([0, 2, 0, 2.0]), x, 0, dt)
    model = kf.Model(kf.Ballistic("xz", beta=beta, q=2.0), {"s": kf.Position("x", sigma=1.0)})
    assert_transition(model.discretize(dt, state=x), expected)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.05, -2.0])
def test_coordinated_turn_at_any_rate(rate):
    def slope(x, t):
        A = np.diag([1.0, 0, 1, 0], k=1)
        A[1, 3:], A[3, 1], A[3, 4] = (-x[4], -x[3]), x[4], x[1]
        return A

    x, W = [1e4, 200, -3e3, 50, rate], np.diag([0, 0.1, 0, 0.1, 1e-4])
    expected = along_the_path(
        lambda x, t: [x[1], -x[4] * x[3], x[3], x[4] * x[1], 0], slope, lambda t: W, x, 0, 4
    )
    model = kf.Model(
        kf.CoordinatedTurn("xy", q=0.1, q_turn=1e-4), {"s": kf.Position("x", sigma=1.0)}
    )
    assert_transition(model.discretize(4.0, x), expected)


def test_time_varying_dynamics_and_noise():
    dynamics = kf.Dynamics(
        ("x", "vx"),
        lambda s, p, t: {"x": s.vx, "vx": -t * s.x},
        noise=lambda s, p, t: {"vx": 1 + jnp.sin(t)},
    )
    expected = along_the_path(
        lambda x, t: [0, 0],
        lambda x, t: np.array([[0, 1], [-t, 0]]),
        lambda t: np.diag([0, 1 + np.sin(t)]),
        [0, 0],
        2,
        3,
    )
    assert model_of(dynamics).linear
    assert_transition(model_of(dynamics).discretize(3.0, time=2.0), expected)


@pytest.mark.parametrize(
    ("rate", "linear"),
    [
        (lambda s, p, t: 3 - s.x / p.k * jnp.cos(t), True),
        (lambda s, p, t: jnp.where(t > 1, s.x, p.u), True),
        (lambda s, p, t: s.x * s.x, False),
        (lambda s, p, t: jnp.sign(s.x), False),
        (lambda s, p, t: jnp.where(s.x > 1e6, s.x, 2 * s.x), False),
        (lambda s, p, t: 1 / s.x, False),
    ],
)
def test_linearity_is_detected(rate, linear):
    dynamics = kf.Dynamics(["x"], lambda s, p, t: {"x": rate(s, p, t)}, params={"k": 2.0})
    assert model_of(dynamics).linear == linear


def test_states_are_ordered_axis_by_axis():
    assert kf.Singer("xz", sigma=1, tau=1).states == ("x", "vx", "ax", "z", "vz", "az")
    assert kf.CoordinatedTurn("xyz").states[-2:] == ("vz", "turn_rate")
    assert kf.Ballistic("z", beta=1, q_drag=0).states == ("z", "vz", "log_beta")


def test_gradients_of_f_and_q_with_respect_to_parameters_and_step():
    @jax.jit
    def summary(values):
        model = kf.Model(
            kf.Singer("x", sigma=values[0], tau=values[1]), {"s": kf.Position("x", sigma=1.0)}
        )
        return sum(jnp.sum(matrix**2) for matrix in model.discretize(values[2]))

    gradient = jax.jit(jax.grad(summary))
    assert_allclose(
        gradient(np.array([2, 5.0, 4])), finite_differences(summary, [2, 5, 4]), rtol=1e-7
    )
    assert_allclose(gradient(np.array([2, 5.0, 0])), [0, 0, -2 / 5], atol=1e-14)

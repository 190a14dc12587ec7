import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kfgen as kf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RADAR = {"r": kf.Position("x", sigma=1.0)}
LINE, CURVE = (
    kf.Model(kf.ConstantVelocity("x"), RADAR),
    kf.Model(kf.ConstantAcceleration("x"), RADAR),
)
HALF = kf.Free(0.5)


@pytest.mark.parametrize(
    ("filter", "load", "g", "h", "error"),
    [  # Brookner's problems 1.2.5-1, 1.2.5-2, 1.2.6-6, 1.2.6-8 and 2.10-6 to 2.10-9, recomputed
        (kf.GHFilter.benedict_bordner(LINE, HALF), 3, 0.90637243, 0.75117984, 9.13728985),
        (kf.GHFilter.benedict_bordner(LINE, HALF), 0.001, 0.093349942, 0.0045704305, 1.04545093),
        (kf.GHFilter.critically_damped(LINE, HALF), 3, 0.98733630, 0.78759752, 9.43810629),
        (kf.GHFilter.critically_damped(LINE, HALF), 0.003, 0.18898001, 0.0098870244, 1.41115740),
        (kf.GHKFilter.critically_damped(CURVE, HALF), 1.6, 0.98395971, 1.05036326, 11.3899284),
        (kf.GHKFilter.optimum(CURVE, HALF), 1.6, 0.89288469, 0.90509161, 10.1190752),
        (kf.GHFilter(LINE, HALF, HALF), 0.001, 0.066250244, 0.0047064349, 1.01914568),
        (kf.GHFilter(LINE, kf.Free(1.9), kf.Free(0.1)), 0.1, 0.30256374, 0.13809486, 2.86340414),
        (kf.GHFilter(LINE, kf.Free(0.005), kf.Free(0.009)), 3, 0.49952665, 0.93940957, 8.18176833),
    ],
)
def test_least_total_error_to_six_digits(filter, load, g, h, error):
    kind = "jerk" if isinstance(filter, kf.GHKFilter) else "acceleration"
    tuned = kf.tune(filter, kf.Maneuver(1.0, **{kind: load}))
    assert tuned.converged
    assert_allclose([tuned.filter.g, tuned.filter.h, tuned.value], [g, h, error], rtol=5e-7)


def test_a_kalman_filter_with_velocity_jumps_tunes_to_benedict_bordner():
    kalman = kf.KalmanFilter(kf.Model(kf.ConstantVelocity("x", sigma_step=kf.Free(0.01)), RADAR))
    tuned = kf.tune(kalman, kf.Maneuver(1.0, acceleration=3.0))
    assert_allclose(
        kf.steady_state(tuned.filter.model, 1.0).gain[:, 0], [0.90637243, 0.75117984], rtol=1e-6
    )


def test_variance_plus_transient_gives_benedict_bordner():
    tuned = kf.tune(
        kf.FixedGainFilter(LINE, kf.Free([[0.5], [0.1]])), kf.Maneuver(2.0), kf.TransientError(0.05)
    )
    g, h = tuned.params["gain"][:, 0] * [1, 2]
    assert_allclose(
        [h, h**2 / (1 - g)], [g**2 / (2 - g), 0.05 * 2**2], rtol=1e-6
    )  # (1.2-27), (2.1-5)


def test_a_parameter_on_its_bound_is_named():
    with pytest.warns(UserWarning, match="g ended on a bound"):
        tuned = kf.tune(
            kf.GHFilter.benedict_bordner(LINE, kf.Free(0.5, high=0.8)),
            kf.Maneuver(1.0, acceleration=3.0),
        )
    assert 0.7999 < tuned.params["g"] <= 0.8


def line(q, sigma):
    return kf.Model(kf.ConstantVelocity("x", q=q), {"r": kf.Position("x", sigma=sigma)})


SCENARIO = kf.Scenario(line(2.0, 5.0), np.arange(60.0), kf.Gaussian([0, 10], np.diag([25, 9])))


@pytest.mark.parametrize(("sigma", "tau", "noise"), [(300, 0.1, 0.05), (0.03, 1000, 500)])
def test_likelihood_recovers_the_truth_from_a_hundredfold_error(sigma, tau, noise):
    def singer(sigma, tau, noise):
        return kf.Model(kf.Singer("x", sigma=sigma, tau=tau), {"r": kf.Position("x", sigma=noise)})

    scenario = kf.Scenario(
        singer(3.0, 10.0, 5.0), np.arange(100.0), kf.Gaussian(np.zeros(3), 9 * np.eye(3))
    )
    kalman = kf.KalmanFilter(singer(*map(kf.Free, (sigma, tau, noise))))
    tuned = kf.tune(kalman, scenario, kf.NegativeLogLikelihood())
    assert list(tuned.params) == ["dynamics.sigma", "dynamics.tau", "r.sigma"]
    assert_allclose(list(tuned.params.values()), [3, 10, 5], rtol=0.05)


def test_likelihood_recovers_a_full_q_and_r():
    def walk(Q, R):
        dynamics = kf.Dynamics(
            ("x", "y"), lambda s, p, t: {}, noise=lambda s, p, t: p.Q, params={"Q": Q}
        )
        return kf.Model(dynamics, {"r": kf.Position("xy", cov=R)})

    Q, R = np.array([[2, -1], [-1, 1.0]]), np.array([[4, 2], [2, 3.0]])
    scenario = kf.Scenario(walk(Q, R), np.arange(100.0), kf.Gaussian([0, 0], np.eye(2)))
    kalman = kf.KalmanFilter(walk(kf.Free(100 * np.eye(2)), kf.Free(0.04 * np.eye(2))))
    tuned = kf.tune(kalman, scenario, kf.NegativeLogLikelihood())
    assert_allclose([tuned.params["dynamics.Q"], tuned.params["r.cov"]], [Q, R], rtol=0.05)


def test_likelihood_recovers_drag():
    def falling(beta):
        return kf.Model(kf.Ballistic("z", beta=beta, q=1.0), {"r": kf.Position("z", sigma=10.0)})

    scenario = kf.Scenario(
        falling(800.0), np.arange(30.0), kf.Gaussian([2e4, -900], np.diag([1e4, 1e3]))
    )
    tuned = kf.tune(
        kf.ExtendedKalmanFilter(falling(kf.Free(8e4))),
        scenario,
        kf.NegativeLogLikelihood(),
        runs=64,
    )
    assert_allclose(tuned.params["dynamics.beta"], 800, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The best fit was worse")
def test_a_matched_filter_gains_nothing_and_a_mismatched_one_reaches_it():
    matched, wrong = (
        kf.tune(kf.KalmanFilter(line(kf.Free(q), 5.0)), SCENARIO) for q in (2.0, 200.0)
    )
    before, after = (figures["held-out objective"] for figures in (matched.before, matched.after))
    assert before * 0.999 < after <= before * (1 + 1e-9)
    assert_allclose([matched.params["dynamics.q"], wrong.params["dynamics.q"]], 2, rtol=0.1)
    sigma = np.sqrt(kf.steady_state(SCENARIO.model, 1.0).predicted_cov[0, 0])
    assert_allclose(wrong.value, 3 * sigma, rtol=0.03)


def recording(seed=0):
    tracks = kf.simulate(SCENARIO, 200, seed)
    return np.array(tracks.measurements["r"])


@pytest.mark.parametrize("objective", [None, kf.PredictionError(horizon=3, robust=False)])
def test_prediction_error_on_a_recording_finds_the_ratio_and_calibrates_the_scale(objective):
    tracks = kf.Tracks(SCENARIO.times, {"r": recording()})
    tuned = kf.tune(kf.KalmanFilter(line(kf.Free(0.05), kf.Free(80.0))), tracks, objective)
    scaled = tuned.covariance_scale * np.array(
        [tuned.params["dynamics.q"], tuned.params["r.sigma"] ** 2]
    )
    assert_allclose(scaled, [2, 25], rtol=0.15)
    assert_allclose(np.mean(tuned.filter.run(tracks).nis["r"][:, 3:]), 1, atol=0.03)
    assert all(text in str(tuned) for text in ("PredictionError", "before", "held-out", "NIS"))


def test_wild_points_and_a_diverging_track_do_not_decide_the_fit():
    z = recording()
    z[::10, 30] += 500
    z[5, 20] = 1e200
    with pytest.warns(UserWarning, match=r"fails on 1 track"):
        tuned = kf.tune(
            kf.KalmanFilter(line(kf.Free(0.05), 5.0)), kf.Tracks(SCENARIO.times, {"r": z})
        )
    assert 0.7 < tuned.params["dynamics.q"] < 3


def test_a_fit_that_does_not_carry_over_to_held_out_tracks_is_not_returned():
    z = recording()
    z[::4] = 5 * np.random.default_rng(0).normal(size=z[::4].shape)  # these stand still
    with pytest.warns(UserWarning, match="found no gain"):
        tuned = kf.tune(
            kf.KalmanFilter(line(kf.Free(0.05), 5.0)), kf.Tracks(SCENARIO.times, {"r": z})
        )
    assert tuned.params == {"dynamics.q": 0.05}


def test_an_objective_of_ones_own_on_one_track_and_an_undetermined_parameter():
    def squared_innovation(estimates, tracks):
        return jnp.mean(estimates.innovation["r"][3:] ** 2)

    track = kf.simulate(kf.Scenario(SCENARIO.model, np.arange(4000.0), SCENARIO.start), 1)[0]
    with pytest.warns(UserWarning, match="cannot determine dynamics.q"):
        tuned = kf.tune(
            kf.GHFilter(line(kf.Free(1.0), 5.0), HALF, kf.Free(0.01)), track, squared_innovation
        )
    assert_allclose(
        [tuned.params["g"], tuned.params["h"]],
        kf.steady_state(SCENARIO.model, 1.0).gain[:, 0],
        rtol=0.1,
    )

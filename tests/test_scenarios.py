import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import kfgen as kf

G = 9.80665
GAUGE = {"gauge": kf.Position("x", sigma=2.0)}
LINE = kf.Model(kf.ConstantVelocity("x", q=0.5), GAUGE)
START, TIMES = kf.Gaussian([0, 10], np.diag([25.0, 4])), np.arange(20.0)


def exactly(state):
    return kf.Gaussian(state, np.zeros((len(state),) * 2))


def test_every_leg_follows_its_equation_of_motion():
    legs = [
        kf.Straight(2.5),
        kf.Climb(6, rate=19.6133, g=0.5),
        kf.Turn(10, g=-3),
        kf.Accelerate(4, acceleration=5),
        kf.VelocityStep([3, -4, 0]),
        kf.Weave(7, g=2, period=6),
        kf.Accelerate(3, acceleration=[1, 2, 3]),
    ]
    first, times = np.array([10.0, 200, 20, 50, 1000, 0]), np.arange(36.0)
    tracks = kf.simulate(kf.Scenario.scripted(legs, GAUGE, times, exactly(first)), 1)
    assert tracks.truth_states == ("x", "vx", "ax", "y", "vy", "ay", "z", "vz", "az")

    def left(v):
        return np.array([-v[1], v[0], 0]) / np.hypot(*v[:2])

    stretches = [
        (2.5, lambda t, v, entry: 0 * v),
        (4, lambda t, v, entry: np.array([0, 0, G / 2])),
        (2, lambda t, v, entry: 0 * v),
        (10, lambda t, v, entry: -3 * G * left(v)),
        (4, lambda t, v, entry: 5 * v / np.linalg.norm(v)),
        (7, lambda t, v, entry: 2 * G * np.cos(2 * np.pi * t / 6) * left(entry)),
        (3, lambda t, v, entry: np.array([1, 2, 3])),
        (5, lambda t, v, entry: 0 * v),
    ]
    y, begins, expected = np.r_[first[::2], first[1::2]], 0, []
    for duration, pull in stretches:
        entry = y[3:] + np.array([3, -4, 0]) * (begins == 22.5)
        path = solve_ivp(
            lambda t, y, pull=pull, entry=entry: np.r_[y[3:], pull(t, y[3:], entry)],
            (0, duration), np.r_[y[:3], entry], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12,
        ).sol  # fmt: skip
        for t in times[(times >= begins) & (times < begins + duration)] - begins:
            expected.append(np.c_[path(t)[:3], path(t)[3:], pull(t, path(t)[3:], entry)].ravel())
        y, begins = path(duration), begins + duration
    np.testing.assert_allclose(tracks.truth[0], expected, atol=1e-6)


def test_legs_are_finite_at_rest_and_at_zero_g():
    legs = [kf.Turn(2, g=1), kf.Weave(2, g=1, period=3), kf.VelocityStep(5), kf.Turn(9, g=0)]
    truth = kf.simulate(kf.Scenario.scripted(legs, GAUGE, TIMES, exactly([0.0] * 4)), 1).truth[0]
    np.testing.assert_allclose(truth[:, 0], 5 * np.maximum(TIMES - 4, 0))
    assert not truth[:, 2:].any()


def test_each_sensor_has_its_own_schedule_misses_bias_and_outliers():
    fading = kf.Sensor(lambda s, p, t: {"x": s.x}, 1.0, detection=lambda s, p, t: 1 - t / 20)
    blind = kf.Sensor(lambda s, p, t: {"x": s.x, "vx": s.vx}, precision=np.diag([1.0, 0]))
    reporting = {
        "gauge": kf.Reporting(times=TIMES[1::2], detection=0.7, bias={"x": 3.0}, outliers=0.1),
        "fading": kf.Reporting(detection=0.5),
    }
    model = kf.Model(LINE.dynamics, {**GAUGE, "fading": fading, "blind": blind})
    tracks = kf.simulate(kf.Scenario(model, TIMES, START, reporting=reporting), 20_000)
    z, truth = (
        {name: np.asarray(x) for name, x in tracks.measurements.items()},
        np.asarray(tracks.truth),
    )
    error = z["gauge"][..., 0] - truth[..., 0]
    assert np.isnan(error[:, ::2]).all()
    assert np.isfinite(error[:, 1::2]).mean() == pytest.approx(0.7, abs=0.004)

    def mixture(x):
        return 0.9 * stats.norm.cdf(x, 3, 2) + 0.1 * stats.norm.cdf(x, 3, 20)

    assert stats.kstest(error[np.isfinite(error)], mixture).pvalue > 1e-3
    np.testing.assert_allclose(
        np.isfinite(z["fading"][..., 0]).mean(0), (1 - TIMES / 20) / 2, atol=0.015
    )
    assert np.isfinite(z["blind"]).mean((0, 1)).tolist() == [1, 0]
    plain = kf.simulate(kf.Scenario(LINE, TIMES, START), 100)
    np.testing.assert_allclose(plain.truth, truth[:100], atol=1e-10)


def test_random_parameters_are_drawn_once_for_each_run():
    scenario = kf.Scenario.scripted(
        [kf.Accelerate(30, acceleration=1)],
        {"gauge": kf.Position("x", sigma=0.0)},
        TIMES,
        START,
        reporting={"gauge": kf.Reporting(bias=0)},
        uniform={"legs.0.acceleration": (2, 5)},
        normal={"reporting.gauge.bias": (1, 3)},
    )
    tracks = kf.simulate(scenario, 5000)
    truth = np.asarray(tracks.truth)
    bias = np.asarray(tracks.measurements["gauge"])[..., 0] - truth[..., 0]
    drawn = [
        (truth[..., 2], stats.uniform(2, 3)),
        (bias, stats.norm(1, 3)),
        (truth[:, :1, 1], stats.norm(10, 2)),
    ]
    for values, law in drawn:
        assert np.ptp(values, axis=1).max() < 1e-9
        assert stats.kstest(values[:, 0], law.cdf).pvalue > 1e-3


def test_a_recording_is_measured_afresh_in_each_run_and_can_be_tuned_on():
    path = 30 * np.sin(TIMES / 3)
    scenario = kf.Scenario.recorded({"x": path}, GAUGE, TIMES)
    tracks = kf.simulate(scenario, 1024)
    assert (np.asarray(tracks.truth)[..., 0] == path).all()
    assert (np.asarray(tracks.measurements["gauge"])[..., 0] - path).std(0) == pytest.approx(
        2, rel=0.1
    )
    tuned = kf.tune(kf.GHFilter.benedict_bordner(LINE, g=kf.Free(0.2)), scenario)
    assert tuned.value < 0.6 * tuned.history[0]


def test_a_truth_that_overflows_is_an_error():
    dynamics = kf.Dynamics(("x",), lambda s, p, t: {"x": 90 * s.x})
    scenario = kf.Scenario(kf.Model(dynamics, GAUGE), TIMES, exactly([1.0]))
    with pytest.raises(ValueError, match="overflowed"):
        kf.simulate(scenario, 2)


def flawed(**given):
    return kf.Scenario(LINE, TIMES, START, reporting={"gauge": kf.Reporting(**given)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: flawed(times=[0.5]), "not among the scenario's times"),
        (lambda: flawed(detection=1.2), "probability"),
        (lambda: flawed(bias=[1, 2]), "one for each of x"),
        (lambda: flawed(bias={"range": 1}), "choose from x"),
        (lambda: kf.Scenario(LINE, TIMES, START, reporting={"radar": kf.Reporting()}), "gauge"),
        (lambda: kf.Scenario(LINE, TIMES, START, uniform={"q": (1, 2)}), "dynamics.q"),
        (lambda: kf.Scenario(LINE, TIMES, START, uniform={"dynamics.q": (2, 1)}), "low, high"),
        (lambda: kf.Scenario(LINE, TIMES, START, normal={"dynamics.q": (1, 1)}), "extreme draw"),
        (lambda: kf.Scenario(LINE, TIMES, exactly([0.0])), "x, vx"),
        (lambda: kf.Scenario.scripted([kf.Turn(5, g=1)], GAUGE, TIMES, START), "needs the axes"),
        (lambda: kf.Scenario.scripted([kf.VelocityStep([1, 2])], GAUGE, TIMES, START), "shape"),
        (lambda: kf.Straight(-1), "duration"),
        (lambda: kf.Scenario.recorded({"x": TIMES[1:]}, GAUGE, TIMES), "that of times"),
        (lambda: kf.Scenario.recorded({"x": jnp.log(TIMES)}, GAUGE, TIMES), "row 0"),
    ],
)
def test_a_bad_scenario_is_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()

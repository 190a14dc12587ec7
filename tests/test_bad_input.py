"""Each mistake gets an error that names its cause and a remedy."""

import math

import numpy as np
import pytest

import kfgen as kf

GPS = {"gps": kf.Position("xy", sigma=1.0)}
PLANE = kf.Model(kf.ConstantVelocity("xy", q=1.0), GPS)
KALMAN = kf.KalmanFilter(PLANE)
TRACK = kf.Tracks(np.arange(4.0), {"gps": np.zeros((4, 2))})
RADAR = kf.Spherical(sigma_range=1.0, sigma_azimuth=0.1, sigma_elevation=0.1)
BEARINGS = kf.Model(PLANE.dynamics, {"s": kf.Spherical(sigma_azimuth=0.1)})
FREE_GH = kf.GHFilter.benedict_bordner(PLANE, kf.Free(0.5))
FREE_GHK = kf.GHKFilter.optimum(kf.Model(kf.ConstantAcceleration("xy"), GPS), kf.Free(0.5))


def backward_in_live():
    live = KALMAN.live(kf.Gaussian(np.zeros(4), np.eye(4)))
    live.update(5.0, "gps", [0, 0])
    live.update(4.0, "gps", [0, 0])


def own(drift, **options):
    return kf.Model(kf.Dynamics(["x"], drift, **options), {"s": kf.Position("x", sigma=1.0)})


MISTAKES = {
    r"sigma is -1.0.*zero or positive": lambda: kf.Position("x", sigma=-1.0),
    r"sigma_range is nan": lambda: kf.Spherical(sigma_range=np.nan),
    r"tau is 0.0.*positive": lambda: kf.Singer("x", sigma=1.0, tau=kf.Free(0.0)),
    r"q has shape \(3,\).*each of the axes": lambda: kf.ConstantVelocity("xy", q=[1, 2, 3]),
    r"Free goes around a whole": lambda: kf.ConstantVelocity("xy", q=[kf.Free(1.0), 2]),
    r"outside its bound": lambda: kf.ConstantVelocity("x", q=kf.Free(1.0, low=2.0)),
    r"give only one": lambda: kf.ConstantVelocity("x", q=1.0, sigma_step=1.0),
    r"axes is 'yx'": lambda: kf.ConstantVelocity("yx"),
    r"'radar'.*needs the state 'z'.*Add": lambda: kf.Model(PLANE.dynamics, {"radar": RADAR}),
    r"needs the state 'vx'": lambda: kf.Model(
        kf.Polynomial("x", 0), {"r": kf.Spherical(sigma_range_rate=1)}
    ),
    r"gives 'y', which is no state": lambda: own(lambda s, p, t: {"y": s.x}),
    r"Use jax.numpy": lambda: own(lambda s, p, t: {"x": math.sin(s.x)}),
    r"noise on x is -1": lambda: own(
        lambda s, p, t: {}, noise=lambda s, p, t: {"x": p.q}, params={"q": -1}
    ),
    r"reads p.omega.*params=": lambda: own(lambda s, p, t: {"x": p.omega}).discretize(1.0),
    r"need state=": lambda: own(lambda s, p, t: {"x": s.x**2}).discretize(1.0),
    r"cannot be integrated": lambda: own(lambda s, p, t: {"x": s.x**2}).discretize(2.0, [1.0]),
    r"nonlinear in the sensor 's'. Use ExtendedKalmanFilter": lambda: kf.KalmanFilter(BEARINGS),
    r"backward at row 2 of track 1.*Sort": lambda: kf.Tracks(
        [[0, 1, 2], [0, 2, 1]], {"s": np.zeros((2, 3, 1))}
    ),
    r"time at row 1 is not finite": lambda: kf.Tracks([0, np.nan, 2], {"s": np.zeros(3)}),
    r"has shape \(2, 4\); give \(steps, channels\)": lambda: kf.Tracks(
        np.arange(4), {"s": np.zeros((2, 4))}
    ),
    r"infinite at row 1.*NaN": lambda: kf.Tracks([0, 1], {"s": [0, np.inf]}),
    r"different lengths.*Tracks.stack": lambda: kf.Tracks([[0, 1], [0]], {"s": [[0, 1], [0]]}),
    r"drift must take three arguments": lambda: own(lambda s: {"x": s.x}),
    r"noise must be a function": lambda: own(lambda s, p, t: {}, noise={"x": 1.0}),
    r"Item 1 differs": lambda: kf.Tracks.stack([TRACK, kf.Tracks([0], {"gps": [1.0]})]),
    r"have 1 channels.*its 2: x, y": lambda: KALMAN.run(kf.Tracks([0, 1], {"gps": [0, 1]})),
    r"measurements from radar.*same names": lambda: KALMAN.run(kf.Tracks([0], {"radar": [[0, 1]]})),
    r"not positive semidefinite": lambda: kf.Gaussian([0, 0], [[1, 2], [2, 1]]),
    r"not symmetric": lambda: kf.Gaussian([0, 0], [[1, 0.5], [0, 1]]),
    r"np.diag": lambda: kf.Gaussian([0, 0], [1, 1]),
    r"prior has 2 states.*x, vx, y, vy": lambda: KALMAN.run(TRACK, kf.Gaussian([0, 0], np.eye(2))),
    r"Give prior=": lambda: kf.ExtendedKalmanFilter(BEARINGS).run(kf.Tracks([0], {"s": [0.1]})),
    r"keep names 'covariance'; choose": lambda: KALMAN.run(TRACK, keep=["covariance"]),
    r"backend is 'gpu'": lambda: KALMAN.run(TRACK, backend="gpu"),
    r"unstable.*2g \+ h < 4": lambda: kf.GHFilter(PLANE, 1.5, 1.5),
    r"unstable.*k < gh": lambda: kf.GHKFilter(FREE_GHK.model, 0.5, 0.1, 0.1),
    r"unstable at steps of 1 s": lambda: kf.FixedGainFilter(
        PLANE, np.kron(np.eye(2), [[1.5], [1.5]])
    ).run(TRACK),
    r"gain has shape \(2,\); give \(4, 2\)": lambda: kf.FixedGainFilter(PLANE, [0.5, 0.1]),
    r"backward too far.*too old": backward_in_live,
    r"no steady state": lambda: kf.steady_state(
        kf.Model(PLANE.dynamics, {"s": kf.Position("x", sigma=1)}), 1.0
    ),
    r"Nothing is Free.*dynamics.q": lambda: kf.tune(KALMAN, TRACK),
    r"grows without bound": lambda: kf.tune(FREE_GH, kf.Maneuver(1.0, jerk=1.0)),
    r"no lag.*jerk=": lambda: kf.tune(FREE_GHK, kf.Maneuver(1.0, acceleration=1.0)),
    r"needs many runs with truth": lambda: kf.tune(FREE_GH, TRACK, kf.TotalPredictionError()),
    r"No report is left to score": lambda: kf.tune(FREE_GH, TRACK, warmup=4),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()

"""An air-traffic radar's range and bearing tracker, with its two-point start (Mannan 1995).

Range and bearing are two independent lines, each with a random jump in its rate at every scan.
"""

import numpy as np

import kfgen as kf


def declare(acceleration, p_max, p_zero, mean_range, sigma_range, sigma_bearing):
    """The largest acceleration, m/s², is pulled each way with probability p_max, and none with
    p_zero. mean_range, m, turns it into an angular one.
    """
    sigma = kf.classical.maneuver_sigma(acceleration, p_max, p_zero)
    dynamics = kf.Dynamics(
        states=("range", "range_rate", "bearing", "bearing_rate"),
        drift=drift,
        step_noise=jumps,
        params={"sigma_acceleration": kf.Free(sigma), "mean_range": mean_range},
        initial={"range_rate": (0.0, 1000.0), "bearing_rate": (0.0, 0.1)},
    )
    sigmas = {"range": sigma_range, "bearing": sigma_bearing}
    return kf.Model(dynamics, {"radar": kf.Sensor(plot, sigmas, angles=["bearing"])})


def drift(s, p, t):
    return {"range": s.range_rate, "bearing": s.bearing_rate}


def jumps(s, p, dt):
    variance = (dt * p.sigma_acceleration) ** 2
    return {"range_rate": variance, "bearing_rate": variance / p.mean_range**2}


def plot(s, p, t):
    return {"range": s.range, "bearing": s.bearing}


model = declare(3.27, 0.1, 0.3, mean_range=160e3, sigma_range=1000.0, sigma_bearing=0.017)

filter = kf.KalmanFilter(model)

# Two plots, one scan apart, give the state at the second; the filter updates from the third on.
scan = 15.0
start = kf.classical.two_point_start(model, scan, first=[160e3, 0.500], second=[159e3, 0.505])

scenario = kf.Scenario(model, times=scan * np.arange(44), start=start)

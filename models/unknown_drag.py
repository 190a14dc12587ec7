"""A re-entering body whose drag differs from run to run: is it worth estimating?

kfgen study unknown_drag --out report.html
"""

import numpy as np

import kfgen as kf

sensors = {"radar": kf.Spherical(sigma_range=10.0, sigma_azimuth=1e-3, sigma_elevation=1e-3)}

BETA = 5000.0  # kg/m², the median; the true one is within a factor of 1.5 in two runs of three

model = kf.Model(kf.Ballistic("xyz", beta=BETA, q=1.0, q_drag=0.0), sensors)

filters = {
    "drag estimated": kf.ExtendedKalmanFilter(model),
    "median drag": kf.ExtendedKalmanFilter(
        kf.Model(kf.Ballistic("xyz", beta=BETA, q=kf.Free(100.0)), sensors)
    ),
    "constant acceleration": kf.ExtendedKalmanFilter(
        kf.Model(kf.ConstantAcceleration("xyz", q=kf.Free(100.0)), sensors)
    ),
}

scenario = kf.Scenario(
    model,
    times=0.5 * np.arange(60),
    start=kf.Gaussian(
        [80e3, -2500, 20e3, -500, 50e3, -1600, np.log(BETA)],  # x, vx, y, vy, z, vz, log_beta
        np.diag([100, 30, 100, 30, 100, 30, 0.4]) ** 2,
    ),
)

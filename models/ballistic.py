"""A re-entering body whose drag is unknown, and is estimated as the state `log_beta`."""

import numpy as np

import kfgen as kf

sensors = {"radar": kf.Spherical(sigma_range=10.0, sigma_azimuth=1e-3, sigma_elevation=1e-3)}

model = kf.Model(kf.Ballistic("xyz", beta=3000.0, q=kf.Free(10.0), q_drag=1e-4), sensors)

filter = kf.ExtendedKalmanFilter(model)

scenario = kf.Scenario(
    kf.Model(kf.Ballistic("xyz", beta=5000.0, q=1.0), sensors),
    times=0.5 * np.arange(60),
    start=kf.Gaussian(
        [80e3, -2500, 20e3, -500, 50e3, -1600],  # x, vx, y, vy, z, vz
        np.diag([100, 30, 100, 30, 100, 30]) ** 2,
    ),
)

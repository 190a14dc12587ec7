"""A turning aircraft under a 3-D surveillance radar, tracked with a Singer model."""

import numpy as np

import kfgen as kf

sensors = {"radar": kf.Spherical(sigma_range=30.0, sigma_azimuth=2e-3, sigma_elevation=2e-3)}

model = kf.Model(kf.Singer("xyz", sigma=kf.Free(30.0), tau=kf.Free(60.0)), sensors)

filter = kf.ExtendedKalmanFilter(model)

scenario = kf.Scenario(
    kf.Model(kf.CoordinatedTurn("xyz", q=0.1, q_turn=1e-6), sensors),
    times=4.0 * np.arange(100),
    start=kf.Gaussian(
        [40e3, 120, 60e3, -160, 9e3, 0, 0],  # x, vx, y, vy, z, vz, turn_rate
        np.diag([200, 20, 200, 20, 200, 2, 0.01]) ** 2,
    ),
)

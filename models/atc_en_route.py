"""Mannan's (1995) L-band en-route surveillance radar, whose noise and misses follow the range."""

import numpy as np

import kfgen as kf

radar = kf.radar.Radar(
    power=4e6,
    gain_db=34.0,
    wavelength=0.23,
    pulse_length=2e-6,
    prf=360.0,
    beamwidth=np.radians(1.35),
    scan_period=10.0,
    rcs=2.0,  # this and the next three are those that he takes for his primary radar
    noise_figure_db=4.0,
    temperature=300.0,
    false_alarm=1e-10,
    floor_range=50.0,  # he gives no floors and no losses: set your own
    floor_angle=1e-3,
)

model = kf.Model(kf.ConstantVelocity("xy", q=kf.Free(1.0)), {"radar": radar})

# For studies: an airliner that comes in from the rated range, 370 km.
scenario = kf.Scenario(
    kf.Model(kf.CoordinatedTurn("xy", q=1.0, q_turn=1e-9), model.sensors),
    times=10.0 * np.arange(100),
    start=kf.Gaussian([222e3, -120, 296e3, -210, 0], np.diag([500, 10, 500, 10, 2e-4]) ** 2),
)

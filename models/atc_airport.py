"""Mannan's (1995) S-band airport surveillance radar, whose noise and misses follow the range."""

import numpy as np

import kfgen as kf

radar = kf.radar.Radar(
    power=400e3,
    gain_db=34.0,
    wavelength=0.11,
    pulse_length=0.83e-6,
    prf=1200.0,
    beamwidth=np.radians(1.5),
    scan_period=4.0,
    rcs=2.0,  # this and the next three are those that he takes for his primary radar
    noise_figure_db=4.0,
    temperature=300.0,
    false_alarm=1e-10,
    floor_range=20.0,  # he gives no floors and no losses: set your own
    floor_angle=1e-3,
)

model = kf.Model(kf.ConstantVelocity("xy", q=kf.Free(1.0)), {"radar": radar})

# For studies: an airliner that comes in from the rated range, 110 km.
scenario = kf.Scenario(
    kf.Model(kf.CoordinatedTurn("xy", q=1.0, q_turn=1e-8), model.sensors),
    times=4.0 * np.arange(120),
    start=kf.Gaussian([66e3, -80, 88e3, -140, 0], np.diag([200, 10, 200, 10, 5e-4]) ** 2),
)

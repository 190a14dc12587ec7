"""Mannan's (1995) L-band primary radar, whose noise and missed scans follow the range."""

import numpy as np

import kfgen as kf

radar = kf.radar.Radar(
    power=3.5e6,
    gain_db=32.0,
    wavelength=0.23,
    pulse_length=1.6e-6,
    prf=633.0,
    beamwidth=np.radians(1.5),
    scan_period=4.0,
    rcs=2.0,
    noise_figure_db=4.0,
    temperature=300.0,
    false_alarm=1e-10,
    floor_range=35.0,  # Mannan gives no floors and no losses: set your own
    floor_angle=1e-3,
)

model = kf.Model(kf.ConstantVelocity("xy", q=kf.Free(1.0)), {"radar": radar})

# For studies: an airliner that comes in from the rated range, 160 km.
scenario = kf.Scenario(
    kf.Model(kf.CoordinatedTurn("xy", q=1.0, q_turn=1e-8), model.sensors),
    times=4.0 * np.arange(120),
    start=kf.Gaussian([96e3, -100, 128e3, -200, 0], np.diag([200, 10, 200, 10, 5e-4]) ** 2),
)

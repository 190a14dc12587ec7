"""Mannan's (1995) secondary radar. Its one-way link is so strong that the floors set the noise."""

import numpy as np

import kfgen as kf

radar = kf.radar.Radar(
    power=2.5e3,
    gain_db=20.0,
    wavelength=0.28,
    pulse_length=3e-6,
    prf=316.0,
    beamwidth=np.radians(1.35),
    scan_period=4.0,
    aperture=2.0,  # the transponder's
    target="steady",
    noise_figure_db=4.0,
    temperature=300.0,
    false_alarm=1e-10,
    floor_range=70.0,  # Mannan gives no floors and no losses: set your own
    floor_angle=1.5e-3,
)

model = kf.Model(kf.ConstantVelocity("xy", q=kf.Free(1.0)), {"radar": radar})

# For studies: an airliner that comes in from the rated range, 370 km.
scenario = kf.Scenario(
    kf.Model(kf.CoordinatedTurn("xy", q=1.0, q_turn=1e-8), model.sensors),
    times=4.0 * np.arange(120),
    start=kf.Gaussian([222e3, -120, 296e3, -210, 0], np.diag([500, 10, 500, 10, 5e-4]) ** 2),
)

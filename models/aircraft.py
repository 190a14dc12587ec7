"""An airliner seen through reports of its horizontal position, such as air-traffic plots."""

import numpy as np

import kfgen as kf

model = kf.Model(
    dynamics=kf.ConstantVelocity("xy", q=kf.Free(1.0)),
    sensors={"position": kf.Position("xy", sigma=kf.Free(100.0))},
)

# For studies: a report every 4.8 s of an aircraft that turns gently.
scenario = kf.Scenario(
    kf.Model(
        kf.CoordinatedTurn("xy", q=1.0, q_turn=2e-6), {"position": kf.Position("xy", sigma=25.0)}
    ),
    times=4.8 * np.arange(100),
    start=kf.Gaussian([0, 150, 0, 100, 0], np.diag([100, 20, 100, 20, 0.01]) ** 2),
)

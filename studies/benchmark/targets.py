"""Many targets in clutter. A step is one report."""

import numpy as np

import kfgen as kf
from kfgen import multitarget as mt
from studies.benchmark import _stonesoup_tracker as peer
from studies.benchmark.timing import Comparison

SCANS, Q, SIGMA, SPEED, CUTOFF = 30, 1.0, 10.0, 20.0, 100.0
MODEL = kf.Model(kf.ConstantVelocity("xy", q=Q), {"radar": kf.Position("xy", sigma=SIGMA)})
TRACKER = mt.Tracker(
    kf.KalmanFilter(MODEL),
    period=1.0,
    clutter_density=1e-6,
    prior=kf.Gaussian([0, 0], SPEED**2 * np.eye(2), ("vx", "vy")),
)


def crowd(targets, seed=0):
    """A false report for each target in every scan, over an area that grows with their number."""
    spread = 200 * np.sqrt(targets)
    scenario = kf.Scenario(
        MODEL,
        np.arange(float(SCANS)),
        kf.Gaussian(np.zeros(4), np.diag([spread, SPEED, spread, SPEED]) ** 2),
        reporting={"radar": kf.Reporting(detection=0.9)},
    )
    region = dict.fromkeys("xy", (-2.5 * spread, 2.5 * spread))
    return mt.scene(scenario, targets, clutter=targets, region=region, seed=seed)


def ours(reports):
    tracking = TRACKER.run(reports)
    return {time: tracking.at(time).mean[:, ::2] for time in range(SCANS)}


def theirs(scans):
    """Allowing a tentative track no miss suits it best here, in GOSPA and in time."""
    return peer.track(scans, q=Q, speed=SPEED, hits=3, patience=0.5, coast=3.5, reach=250.0)


def mean_gospa(pictures, reports):
    true = np.asarray(reports.truth.truth)[..., ::2]
    return np.mean([mt.gospa(pictures[k], true[:, k], CUTOFF).distance for k in range(SCANS)])


def comparisons():
    few, many = crowd(100), crowd(1000)
    scans = peer.scans_of(few, {"radar": SIGMA})

    def agree(results):
        mine, by_id = results.values()
        others = {time: np.reshape([*one.values()], (-1, 2)) for time, one in by_id.items()}
        own, other = mean_gospa(mine, few), mean_gospa(others, few)
        if own > other:
            raise AssertionError(f"kfgen's GOSPA, {own:.1f} m, is above Stone Soup's, {other:.1f}")
        return f"mean GOSPA {own:.1f} m, and Stone Soup's {other:.1f} m (cutoff {CUTOFF:g} m)."

    yield Comparison(
        "100 targets in clutter, for each report",
        len(few),
        {"kfgen": lambda: ours(few), "Stone Soup GNN, k-d tree": lambda: theirs(scans)},
        agree=agree,
    )
    yield Comparison(
        "Ten times the targets at the same density, for each scan",
        SCANS,
        {"kfgen, 100 targets": lambda: ours(few), "kfgen, 1,000 targets": lambda: ours(many)},
    )

"""Two boats in real clutter, seen by the lidar and radar of a ferry, beside Stone Soup's tracker.

    python -m studies.ferry FOLDER [--plot PREFIX]

FOLDER holds scenarioN_detections.json and scenarioN_groundTruth.json of the Autoferry sensor
fusion dataset (NTNU, CC0). The comparison needs the `peers` extra.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import kfgen as kf
from kfgen import multitarget as mt
from kfgen.text import table

SENSORS = {"lidar": 1, "radar": 2}
SIGMAS = {"lidar": 4.0, "radar": 6.0}  # m; mostly the boats' own size
Q, SPEED, CUTOFF = 0.3, 5.0, 20.0
MODEL = kf.Model(
    kf.ConstantVelocity("xy", q=Q),
    {name: kf.Position("xy", sigma=sigma) for name, sigma in SIGMAS.items()},
)
TRACKER = mt.Tracker(
    kf.KalmanFilter(MODEL), prior=kf.Gaussian([0, 0], SPEED**2 * np.eye(2), ("vx", "vy"))
)


def read(folder, number):
    """The detections as (east, north), and the boats' positions at each scan that has any."""
    records, boats = (
        json.loads(Path(folder, f"scenario{number}_{kind}.json").read_text())
        for kind in ("detections", "groundTruth")
    )
    start = min(record["time"] for record in records)
    rows, true = [], {}
    for record, entries in zip(records, boats, strict=True):
        if record["sensorID"] in SENSORS.values():
            time = round(record["time"] - start, 6)
            offsets = np.reshape(record["measurement"], (2, -1)).T
            for north, east in offsets + record["ownshipPosition"]:
                rows.append((time, record["sensorID"], east, north))
                true[time] = [entry["position"][1::-1] for entry in entries]
    rows, stamps = np.array(rows), sorted(true)
    x, y = np.transpose([true[time] for time in stamps])
    truth = kf.Tracks(stamps, {"none": np.full((*x.shape, 1), np.nan)}, truth={"x": x, "y": y})
    z = {name: np.where(rows[:, 1:2] == id, rows[:, 2:], np.nan) for name, id in SENSORS.items()}
    return mt.Reports(rows[:, 0], z, truth=truth)


def judged(pictures, reports):
    """Mean GOSPA, missed and false targets, and the share of scans at which each boat is held."""
    true = np.asarray(reports.truth.truth).swapaxes(0, 1)
    pairs = [(pictures[time], x) for time, x in zip(reports.truth.times.tolist(), true, strict=True)]
    distance, _, missed, false = np.mean([mt.gospa(*pair, CUTOFF) for pair in pairs], axis=0)
    held = [[not mt.gospa(ours, [boat], CUTOFF).missed for boat in x] for ours, x in pairs]
    return distance, missed, false, *np.mean(held, axis=0)


def pictures_of(tracking):
    return {time: tracking.at(time).mean[:, ::2] for time in tracking.reports.truth.times.tolist()}


def main():
    from studies.benchmark import _stonesoup_tracker as peer

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--plot", metavar="PREFIX", help="write PREFIXN.png for each scenario")
    arguments = parser.parse_args()
    for number in (2, 16):
        reports = read(arguments.folder, number)
        variants = {
            "kfgen": TRACKER,
            "kfgen, stationary=15": replace(TRACKER, stationary=15.0),
            "kfgen, probabilistic, stationary=15": replace(
                TRACKER, stationary=15.0, association="probabilistic"
            ),
        }
        results = {name: tracker.run(reports) for name, tracker in variants.items()}
        rows = [(name, *judged(pictures_of(one), reports)) for name, one in results.items()]
        period, scans = results["kfgen"].period, peer.scans_of(reports, SIGMAS)
        for hits, looks in ((3, 2.5), (3, 1.5), (5, 1.5)):
            life = {"hits": hits, "patience": looks * period, "coast": 3.5 * period}
            pictures = peer.track(scans, q=Q, speed=SPEED, reach=np.inf, **life)
            name = f"Stone Soup, {hits} hits, gaps to {int(looks)}"
            rows.append((name, *judged(pictures, reports)))
        header = (f"scenario {number}", "GOSPA, m", "missed", "false", "boat 1 held", "boat 2 held")
        print(table(header, rows, digits=3), end="\n\n")
        if arguments.plot:
            results["kfgen, stationary=15"].plot().savefig(f"{arguments.plot}{number}.png")


if __name__ == "__main__":
    main()

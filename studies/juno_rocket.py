"""Drag and apogee from the coast of the Juno III sounding rocket.

python -m studies.juno_rocket ROCKETS_FOLDER

The folder holds juno3_cots_GNSS.csv and juno3_cots_altimeter.csv, from RocketPy's data (MIT); the
flight was Projeto Jupiter's. Each instrument is filtered on its own, with the ballistic coefficient
as a state. Only the noise levels are fitted to the whole coast; each forecast uses no later report.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import kfgen as kf
from kfgen.text import table

FOOT, GRAVITY = 0.3048, 9.80665
PAD = 4583 * FOOT  # above the sea, by the receiver
START = 6.0  # s; the fixes are wrong during the burn
LAST_FIX, LAST_HEIGHT = 27.5, 24.6  # s; later the speed falls abruptly, and the pressure jumps
FIRST_BETA = 2000.0  # kg/m², to within a factor of e
AHEAD = np.arange(0, 30, 0.1)
CUTS = (8, 10, 12, 15, 20, 24)


def declared(axes: str) -> kf.Model:
    dynamics = kf.Ballistic(axes, beta=FIRST_BETA, q=kf.Free(1.0), q_drag=0.0)
    return kf.Model(dynamics, {"place": kf.Position(axes, sigma=kf.Free([5.0] * len(axes)))})


def coast(path: Path, columns: list[str], end: float) -> pd.DataFrame:
    frame = pd.read_csv(path, usecols=["time", *columns])
    return frame[frame.time.between(START, end)]


def report(name: str, model: kf.Model, tracks: kf.Tracks) -> None:
    fit = kf.tune(kf.ExtendedKalmanFilter(model), tracks, kf.NegativeLogLikelihood())
    z, vz, log_beta = (model.states.index(state) for state in ("z", "vz", "log_beta"))
    forecast, smoothed = fit.filter.forecast(tracks, AHEAD), fit.filter.smooth(tracks)
    means, sigmas = np.asarray(forecast.mean), np.sqrt(np.diagonal(forecast.cov, 0, -2, -1))
    times = START + np.asarray(tracks.times - tracks.times[0])

    rows = []
    for step in np.searchsorted(times, CUTS):
        top, now = means[step, :, z].argmax(), means[step, 0]
        rows.append(
            [
                f"{times[step]:.1f}",
                f"{np.exp(now[log_beta]):,.0f} ± {sigmas[step, 0, log_beta]:.0%}",
                f"{means[step, top, z] - PAD:,.0f} ± {sigmas[step, top, z]:.0f}",
                f"{times[step] + AHEAD[top]:.1f}",
                f"{now[z] + now[vz] ** 2 / (2 * GRAVITY) - PAD:,.0f}",
            ]
        )
    values = {key: np.asarray(value).round(3).tolist() for key, value in fit.params.items()}
    print(f"\n{name}: {len(times)} reports; fitted {values}")
    print(table(["at, s", "beta, kg/m²", "apogee, m", "due at, s", "without drag, m"], rows))
    top = np.argmax(smoothed.mean[:, z])
    print(
        f"Smoothed: beta {np.exp(smoothed.mean[0, log_beta]):,.0f} kg/m² "
        f"± {np.sqrt(smoothed.cov[0, log_beta, log_beta]):.0%}, and {smoothed.mean[top, z] - PAD:,.0f} m "
        f"at {times[top]:.1f} s. Highest report: {tracks.measurements['place'][:, -1].max() - PAD:,.0f} m."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print("Heights are above the pad.")

    fixes = coast(folder / "juno3_cots_GNSS.csv", ["ALT", "LAT", "LON", "VERTV"], LAST_FIX)
    model = declared("xyz")
    report("GNSS", model, kf.read_tracks(fixes.drop(columns="VERTV"), model, units={"ALT": "ft"}))
    print(
        f"Its heights rise by {FOOT * np.ptp(fixes.ALT):,.0f} m, but its own vertical speeds add up "
        f"to {FOOT * np.trapezoid(fixes.VERTV, fixes.time):,.0f} m."
    )
    heights = coast(folder / "juno3_cots_altimeter.csv", ["altitude"], LAST_HEIGHT)
    tracks = kf.Tracks(heights.time, {"place": heights.altitude + PAD})
    report("Barometric altimeter, vertical motion only", declared("z"), tracks)


if __name__ == "__main__":
    main()

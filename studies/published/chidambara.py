"""Chidambara and Shivaprasad 1974: a conventional filter and a normalised one, in feet."""

from functools import partial

import numpy as np

import kfgen as kf
from kfgen import classical
from studies.published.ledger import ledger
from studies.published.lines import curve, reports

DT, START, COV = 0.5, [88_015.0, 0, 0], np.diag([100.0, 50, 50])
MODEL = curve(15.0, sigma_step=1.0)
TRUE_RANGE = np.hypot(88_000 - 440 * np.arange(1, 25), 1000)
STATES = ("range", "velocity", "acceleration")


def normalized(scaling="powers"):
    return classical.NormalizedFilter(MODEL, q=1.0, r=225.0, cov=COV, scaling=scaling)


def recovered(table):
    """The unprinted measurements: each printed prediction plus its printed error.

    The paper's arithmetic cut each sum down to 1/16 ft. Its three misprinted errors are mended.
    """
    columns = {q.name: q.printed for q in ledger("chidambara")[f"{table}, estimates"]}
    mended = {"61.625!": "16.625", "25.063!": "-25.063", "19.928!": "19.938"}
    x, v, a, error = (
        np.array([float(mended.get(text, text)) for text in columns[name]])
        for name in (*STATES, "prediction error")
    )
    x, v, a = (np.r_[first, rest[:-1]] for first, rest in zip(START, (x, v, a), strict=True))
    sixteenths = np.floor(np.floor(np.round(16 * x) + 16 * DT * v) + 16 * DT**2 / 2 * a)
    return (sixteenths + np.round(16 * error)) / 16


def run(filter, z, cov=COV):
    """The prior holds at k = 1, which has no report."""
    estimates = filter.run(reports(DT, np.r_[np.nan, z]), kf.Gaussian(START, cov))
    fields = estimates.mean, estimates.gain["radar"], estimates.innovation["radar"]
    mean, gain, error = (np.asarray(field)[1:] for field in fields)
    actual = np.array(ledger("chidambara")["The true range"][0].printed, float)
    return dict(zip(STATES, mean.T, strict=True)) | {
        "gains": gain[..., 0],
        "prediction error": error[:, 0],
        "rms range error": np.sqrt(np.mean((mean[:, 0] - actual) ** 2)),
        "rms prediction error": np.sqrt(np.mean(error**2)),
    }


def conventional():
    """Each table is run on the other's measurements, so that the check is not circular."""
    return run(kf.KalmanFilter(MODEL), recovered("Table II"))


def stored_gains(scaling):
    table = normalized(scaling).stored(24).table
    return {"gains": table, "first gains": table[0]}


def steady_gains():
    def of(filter):
        return np.asarray(classical.analyze(filter, DT).gain)[:, 0]

    return {
        "conventional": kf.steady_state(MODEL, DT).gain[:, 0],
        "normalised": of(normalized()) * [1, DT, DT**2],
        "by equation 14": of(normalized("taylor")) * [1, DT, DT**2 / 2],
    }


def retuned():
    """The normalised filter is a conventional one with 16 times the noise and a wider prior."""
    filter = kf.KalmanFilter(curve(15.0, sigma_step=4.0))
    gains = run(filter, TRUE_RANGE, np.diag([100.0, 200, 800]))["gains"]
    return {"gains at k = 2, 10, 25": gains[[0, 8, 23]] * [1, DT, DT**2]}


def word_length():
    filter = normalized().stored(200)
    fixed = classical.run_fixed_point(filter, TRUE_RANGE, DT, START, full_scale=528_000)
    return {
        "least bit": fixed.resolution[0],
        "dead bands": fixed.resolution[0] / 2 / filter.table[-1],
        "the same, with rounded gains": fixed.dead_band,
    }


CASES = {
    "Table I, gains": conventional,
    "Table I, estimates": conventional,
    "Table II, gains": partial(stored_gains, "powers"),
    "Table II, estimates": lambda: run(normalized(), recovered("Table I")),
    "Table II, by equations 11 and 14": partial(stored_gains, "taylor"),
    "Table II, from a conventional filter": retuned,
    "Steady gains, against row 25": steady_gains,
    "The measurements": lambda: {name: recovered(name) for name in ("Table I", "Table II")},
    "The true range": lambda: {"range": TRUE_RANGE},
    "Section 5, the word length": word_length,
}

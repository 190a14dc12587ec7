"""Mannan 1995, chapter 7: the range and bearing tracker of models/air_traffic.py."""

from functools import cache, partial

import numpy as np

import kfgen as kf
from kfgen import classical
from models import air_traffic
from studies.published.lines import reports, upper

# The scan time, then the arguments of `air_traffic.declare`.
LISTINGS = [
    (4, 3.27, 0.1, 0.3, 160e3, 1000, 0.017),
    (4, 3.27, 0.1, 0.3, 370e3, 1200, 0.017),
    (4, 30, 0.1, 0.3, 160e3, 1000, 0.017),
    (4, 30, 0.1, 0.3, 370e3, 1000, 0.017),
    (4, 7.5, 0.1, 0.3, 160e3, 1000, 0.02),
    (4, 7.5, 0.1, 0.3, 370e3, 1000, 0.02),
    (4, 2.1, 0, 0, 160e3, 1000, 0.02),
    (4, 2.1, 0, 0, 370e3, 1000, 0.02),
    (15, 2.1, 0, 0, 160e3, 1000, 0.017),
    (15, 2.1, 0, 0, 370e3, 1200, 0.02),
    (10, 2.1, 0, 0, 160e3, 1000, 0.017),
    (10, 2.1, 0, 0, 370e3, 1200, 0.02),
    (5, 5, 0.1, 0.4, 160e3, 1100, 0.019),
    (5, 5, 0.1, 0.4, 370e3, 1100, 0.019),
]


def covariances(model, scan):
    """Rows k = 2 to 46. The start holds at k = 2, so the first update is at k = 3."""
    start = classical.two_point_start(model, scan, [0, 0], [0, 0])
    plots = np.vstack([np.full(2, np.nan), np.zeros((44, 2))])
    return kf.KalmanFilter(model).run(reports(float(scan), plots), start)


def worked_example():
    model, scan = air_traffic.model, air_traffic.scan
    estimates, (F, Q) = covariances(model, scan), model.discretize(scan)
    results = {"rate noises": np.diag(Q)[1::2], "G(3)": F @ estimates.gain["radar"][1]}
    for name, cov in ("P(2,2)", estimates.cov[0]), ("P(3,2)", estimates.predicted_cov[1]):
        results |= {f"{name} range": upper(cov[:2, :2]), f"{name} bearing": upper(cov[2:, 2:])}
    return results


@cache
def listing(number):
    """Row k holds the gain at k and the variances predicted for k + 1, from k = 3."""
    scan, *arguments = LISTINGS[number - 1]
    model = air_traffic.declare(*arguments)
    estimates = covariances(model, scan)
    predicted = np.asarray(estimates.predicted_cov)[2:]
    return {
        "K11": np.asarray(estimates.gain["radar"])[1:-1, 0, 0],
        "P11": predicted[:, 0, 0],
        "P33": predicted[:, 2, 2],
        "steady P11, P33": np.diag(kf.steady_state(model, float(scan)).predicted_cov)[::2],
    }


def convergence():
    """The first k within 5% of the limit; 46 stands for any that the listings do not reach."""
    results = {}
    for i, (name, column) in enumerate({"range": "P11", "bearing": "P33"}.items()):
        listings = [listing(number) for number in range(1, 15)]
        near = [np.abs(one[column] / one["steady P11, P33"][i] - 1) <= 0.05 for one in listings]
        steps = [3 + np.argmax([*row, True]) for row in near]
        results |= {
            f"{name}, by listing": steps,
            f"{name}, least and most": [min(steps), max(steps)],
        }
    return results


CASES = {
    "Equations 7.10 to 7.24": worked_example,
    **{f"Listing {number}, k = 3 to 45": partial(listing, number) for number in range(1, 15)},
    "Section 8.1, steps to converge": convergence,
}

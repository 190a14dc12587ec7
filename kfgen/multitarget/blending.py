"""Probabilistic association: a track takes every report in its gate, each by its probability."""

import numpy as np
from scipy.special import gammaln

from kfgen.multitarget.association import cheapest, probabilities
from kfgen.multitarget.bank import Bank
from kfgen.multitarget.checks import Rows
from kfgen.multitarget.gating import Pairs
from kfgen.multitarget.rules import Rules
from kfgen.multitarget.scans import Scan


def _odds(rules: Rules, pairs: Pairs) -> Rows:
    fit, density = pairs.fit, rules.clutter_density
    if density is None:  # the reports in the gate, over its volume
        half = fit.channels / 2
        volume = np.exp(fit.spread / 2 - gammaln(half + 1))
        volume *= ((pairs.margin + fit.distance) / 2) ** half
        density = np.bincount(pairs.track)[pairs.track] / volume
    likelihood = fit.detection * np.exp(-(fit.distance + fit.spread) / 2)
    return likelihood / (density * (1 - fit.detection * rules.gate))


def _outer(x: Rows) -> Rows:
    return (x[:, :, None] * x[:, None]).reshape(len(x), -1)


def blended(
    rules: Rules, bank: Bank, scan: Scan, pairs: Pairs, chosen: Rows, tracks: Rows, times: Rows
) -> tuple[Rows, Rows]:
    """Each track's leading pair, the `chosen` or else the likeliest, and its state at that time."""
    weight = probabilities(pairs.track, pairs.report, _odds(rules, pairs))
    lead = cheapest(pairs.track, -weight - np.isin(np.arange(len(weight)), chosen))
    which, reports = pairs.track[lead], bank.rows[scan.rows[pairs.report[lead]]]

    def total(values: Rows) -> Rows:
        sums = np.zeros((len(which), values.shape[1]))
        np.add.at(sums, which.searchsorted(pairs.track), weight[:, None] * values)
        return sums

    residual = pairs.fit.residual
    mean, none = total(residual), 1 - total(np.ones((len(weight), 1)))
    reports[:, bank.channels(scan.sensors)] += mean - residual[lead]
    dt, spread = reports[:, 0] - times[which], total(_outer(residual)) - _outer(mean)
    return lead, bank.blend(scan.sensors, reports, tracks[which], dt, none, spread)

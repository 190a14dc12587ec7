"""Brookner 1998, chapters 1 to 3: g-h and g-h-k designs, Singer's model, and chirps."""

from functools import partial

import numpy as np
from scipy.optimize import brentq

import kfgen as kf
from kfgen import GHFilter, GHKFilter, classical
from studies.published.lines import curve, line, on_a_line, reports, sigmas

DAMPED, BENEDICT = GHFilter.critically_damped, GHFilter.benedict_bordner
FOOT, GRAVITY, LIGHT = 0.3048, 32.0, 299_792_458.0


def named(filter):
    return dict(zip("ghk", filter.gains, strict=False)) | filter.params


def prediction_ratio(filter):
    return classical.analyze(filter, 1.0).noise_ratios.predicted[0]


def one_update():
    prior = kf.Gaussian([0, 200], np.eye(2))
    position, velocity = GHFilter(line(), 1 / 6, 0.1).run(reports(10, [60, 0]), prior).mean[0]
    return {"velocity": velocity, "position correction": position}


def for_accuracy(family, sigma, accuracy, acceleration, dt=None):
    found = classical.design(
        family, line(sigma), accuracy=accuracy, acceleration=acceleration, dt=dt
    )
    position, velocity = sigmas(found.analysis.noise.filtered)
    return named(found.filter) | {
        "T": found.dt,
        "lag": found.analysis.lag(acceleration=acceleration).predicted[0],
        "transient": found.analysis.transient.predicted[0],
        "lag / 3 sigma": found.lag / (3 * found.sigma),
        "filtered sigma": position,
        "velocity sigma": velocity,
    }


def beyond_the_family():
    try:
        classical.design(DAMPED, line(167.0), accuracy=3 * 167.0, acceleration=GRAVITY)
    except classical.Infeasible as refusal:
        nearest = refusal.nearest / 167
    solved = partial(classical.design, DAMPED, line(167.0), accuracy=167 * 3**0.5)
    found = solved(acceleration=GRAVITY)
    return named(found.filter) | {
        "prediction ratio": found.sigma / 167,
        "nearest feasible ratio to 3": nearest,
        "T for a lag of 3 sigma": found.dt,
        "T for a lag of 1503": solved(acceleration=GRAVITY, sigmas=1503 / found.sigma).dt,
    }


def benedict_bordner_table():
    ratios = [prediction_ratio(DAMPED(line(), theta)) ** 0.5 for theta in np.arange(20) / 20]
    found = [classical.design(BENEDICT, line(), accuracy=r, acceleration=1, dt=1) for r in ratios]
    g, h = np.transpose([design.filter.gains for design in found])
    return {"prediction ratio": ratios, "g": g, "h": h}


def critically_damped_table():
    thetas, two, three = np.arange(100) / 100, line(), curve()
    g, h = np.transpose([DAMPED(two, theta).gains for theta in thetas])
    ghk = np.transpose([GHKFilter.critically_damped(three, theta).gains for theta in thetas])
    return {"g-h g": g, "g-h h": h} | {f"g-h-k {n}": x for n, x in zip("ghk", ghk, strict=True)}


def total_error(family, model, **load):
    results = {}
    for goal in ("balanced", "least"):
        found = classical.design(family, model(), dt=1.0, balanced=goal == "balanced", **load)
        figures = named(found.filter) | {
            "sigma": found.sigma,
            "3 sigma": 3 * found.sigma,
            "lag": found.lag,
            "total": found.total_error,
            "filtered sigma": sigmas(found.analysis.noise.filtered)[0],
        }
        results |= {f"{goal} {name}": value for name, value in figures.items()}
    return results | {"saving": 1 - results["least total"] / results["balanced total"]}


def both_gains_free():
    loads, free = (0.001, 0.1, 3.0), GHFilter(line(), kf.Free(0.4), kf.Free(0.1))
    tuned = [kf.tune(free, kf.Maneuver(1.0, acceleration=load)) for load in loads]
    tied = [classical.design(BENEDICT, line(), dt=1, acceleration=load) for load in loads]
    return {name: [one.params[name] for one in tuned] for name in "gh"} | {
        "total": [one.value for one in tuned],
        "Benedict-Bordner total": [design.total_error for design in tied],
    }


def switch(filter):
    """The first sample, counted from 0, that is taken with the steady gain."""
    started = classical.ExpandingStart(filter)
    gains = started.run(reports(1, np.zeros(90)), keep="gain").gain["radar"][:, 0, 0]
    ratio = prediction_ratio(filter)
    return {
        "steady ratio": ratio,
        "crossing": classical.window_length(len(filter.gains) - 1, ratio) - 1,
        "first steady sample": np.argmax(np.abs(np.asarray(gains) - filter.g) < 1e-12),
    }


def switch_of_design():
    found = classical.design(BENEDICT, line(500.0), accuracy=608, acceleration=6.4, dt=10)
    return switch(found.filter)


def lookup_table():
    filter, rows = classical.LookupFilter(line()), [2, 3, 4, 15]
    columns = {"g": filter.g, "h": filter.h, "search bin": filter.search_bins}
    return {name: np.asarray(column)[rows] for name, column in columns.items()}


def gate():
    width, misses = classical.gate_size(608, 500, np.array([3, 2]))
    return {"half-width": width[0], "percent missed": 100 * misses}


def noise_of_singer_gains():
    theta = brentq(lambda x: GHKFilter.critically_damped(curve(), x).g - 0.87, 0, 0.9, xtol=1e-13)
    damped = GHKFilter.critically_damped(curve(), theta)
    return named(damped) | {
        "prediction ratio": prediction_ratio(damped) ** 0.5,
        "ratio of the Singer gains": prediction_ratio(GHKFilter(curve(), 0.87, 0.81, 0.14)) ** 0.5,
    }


def fly_by():
    """The curvature of range near closest approach, from a parabola through three samples."""
    speed, closest, times = 520 * 1852 / 3600, 2 * 1852, 0.004 * np.arange(-1, 2)
    ranges = np.hypot(closest, speed * times) - closest
    weights = classical.fixed_memory_weights(2, 3, dt=0.004)
    return {"gravities": weights[2] @ ranges / 9.80665}


def walking_velocity():
    steady = classical.analyze(kf.KalmanFilter(line(150.0, sigma_step=90.9)), 1.421)
    results = {"g": steady.gain[0, 0], "h": 1.421 * steady.gain[1, 0]}
    for source, errors in (("", steady.cov), ("noise: ", steady.noise)):
        for when, cov in errors._asdict().items():
            names = f"{source}{when} sigma", f"{source}{when} velocity sigma"
            results |= dict(zip(names, sigmas(cov), strict=True))
    both = steady.noise.predicted[0, 0] + 90.9**2 * steady.transient.predicted[0]
    return results | {"lag": steady.lag(acceleration=64).predicted[0], "with transient": both**0.5}


def high_gain():
    g, h = GHFilter.asquith_friedland(line(), 0.999).gains
    index = brentq(lambda x: GHFilter.from_tracking_index(line(), x).g - g, 1, 100, xtol=1e-12)
    return {"h": h, "tracking index": index}


def held_acceleration():
    g, h = kf.steady_state(line(5.0, sigma_acceleration=3.0), 2.0).gain[:, 0] * np.array([1, 2])
    return {"g": g, "h": h, "h^2 / (1 - g)": h**2 / (1 - g)}


def walking_acceleration():
    g, h, k = GHKFilter.from_tracking_index(curve(5.0), 2**2 * 3 / 5).gains
    return {"g": g, "h": h, "k": k, "k^2 / (1 - g)": k**2 / (1 - g)}


def singer(acceleration, tau, sigma=1.0):
    return on_a_line(kf.Singer("x", sigma=acceleration, tau=tau), sigma)


def singer_matrices(dt, tau, acceleration):
    return dict(zip("FQ", singer(acceleration, tau).discretize(dt), strict=True))


def singer_start():
    cov = np.asarray(classical.two_point_start(singer(30.0, 3.0, 50.0), 2.0, 0.0, 0.0).cov)
    return {f"S{i}{j}": cov[i, j] for i, j in zip(*np.triu_indices(3), strict=True)}


def singer_design(dt, tau, acceleration, sigma):
    ratios = {"p1": tau / dt, "p2": dt**2 * acceleration / sigma}
    curves, units = classical.singer_curves(*ratios.values()), sigma / dt ** np.arange(3)
    results = ratios | dict(zip("ghk", np.asarray(curves.gains), strict=True))
    for when in ("predicted", "filtered", "smoothed"):
        errors = np.asarray(getattr(curves, when))
        names = [f"{when} {state}sigma" for state in ("", "velocity ", "acceleration ")]
        results |= dict(zip(names, errors * units, strict=True)) | {f"{when} ratio": errors[0]}
    return results | {"smoothed / filtered": curves.smoothed / curves.filtered}


def singer_example():
    longest = classical.longest_period(singer(30.0, 3.0, 50.0), 50 * 10 / 3)
    return singer_design(2.0, 3.0, 30.0, 50.0) | {"longest T": longest}


def chirps(carrier, pulse_length, bandwidth, speed):
    coupling = classical.chirp_coupling(carrier, pulse_length, bandwidth)
    shift, resolution = speed * coupling, LIGHT / FOOT / (2 * np.array(bandwidth))
    per_gravity = GRAVITY * coupling**2 / 2
    return {
        "coupling": coupling,
        "shift": shift,
        "resolution": resolution,
        "shift / resolution": shift / resolution,
        "shift from 1 g": per_gravity[0],
        "shift from 10 g": 10 * per_gravity,
        "total shift at 10 g": shift + 10 * per_gravity,
    }


def chirped_singer():
    ratio = classical.chirp_coupling(10e9, 4e-3, 1e6) / 4
    curves = classical.singer_curves(20 / 4, 4**2 * 32 / 170, ratio * np.array([1, 0, -1]))
    up, none, down = np.asarray(curves.filtered)[:, 0]
    return {
        "p3": ratio,
        "up: filtered ratio": up,
        "up: filtered sigma": 170 * up,
        "none: filtered sigma": 170 * none,
        "down: filtered ratio": down,
        "up, down: apparent ratio": curves.apparent[::2],
    }


CASES = {
    "Section 1.2.1, one update": one_update,
    "Table 1.2-4, theta = 0 to 0.95": benedict_bordner_table,
    "Table 1.2-5, theta = 0 to 0.99": critically_damped_table,
    "Table 1.2-6, example 1": partial(for_accuracy, DAMPED, 50.0, 31.6, 160.0),
    "Table 1.2-6, example 2": partial(for_accuracy, BENEDICT, 50.0, 31.6, 160.0, 0.1924),
    "Table 1.2-6, example 2a": partial(for_accuracy, BENEDICT, 50.0, 31.6, 160.0),
    "Table 1.2-7, example 1b": partial(for_accuracy, DAMPED, 50.0, 18.52, 96.0),
    "Table 1.2-7, example 1c": partial(for_accuracy, DAMPED, 50.0, 88.6, 160.0),
    "Problem 1.2.7-2": beyond_the_family,
    "Problem 1.2.7-3": partial(for_accuracy, BENEDICT, 500.0, 608.0, 6.4, 10.0),
    "Problem 1.2.7-5": partial(for_accuracy, DAMPED, 500.0, 608.0, 6.4, 10.0),
    "Problem 1.2.7-8": partial(for_accuracy, BENEDICT, 150.0, 150.0, 64.0),
    "Problem 1.2.5-1": partial(total_error, BENEDICT, line, acceleration=3.0),
    "Problem 1.2.5-2": partial(total_error, BENEDICT, line, acceleration=0.001),
    "Problem 1.2.6-6": partial(total_error, DAMPED, line, acceleration=3.0),
    "Problem 1.2.6-8": partial(total_error, DAMPED, line, acceleration=0.003),
    "Problems 2.10-6 and 7": partial(total_error, GHKFilter.critically_damped, curve, jerk=1.6),
    "Problems 2.10-8 and 9": partial(total_error, GHKFilter.optimum, curve, jerk=1.6),
    "Equation 1.2-31, with g and h both free": both_gains_free,
    "Section 1.2.10, the switch to steady gains": lambda: switch(DAMPED(line(), 0.75)),
    "Problem 1.2.10-1": switch_of_design,
    "Figure 1.3-8": lambda: switch(GHKFilter.critically_damped(curve(), 0.942)),
    "Table 2.7-1, firmness 2, 3, 4 and 15": lookup_table,
    "Problem 1.2.10-2": gate,
    "Problem 7.4-2": noise_of_singer_gains,
    "Equation 1.5-1": fly_by,
    "Problem 2.4-3": walking_velocity,
    "Section 2.8": high_gain,
    "Equations 2.8-4 and 2.8-5": held_acceleration,
    "Equations 1.3-10 and 2.4-14": walking_acceleration,
    "Equations 2.9-8 and 2.9-10": partial(singer_matrices, 2.0, 3.0, 30.0),
    "Equation 2.9-11": partial(singer_matrices, 0.1, 60.0, 1.0),
    "Equation 2.9-15": singer_start,
    "Section 2.10": singer_example,
    "Problem 2.10-1": partial(singer_design, 2.3, 3.0, 32.0, 170.0),
    "Problem 2.10-3": partial(singer_design, 0.444, 5.0, 160.0, 30.0),
    "Problem 2.10-5": partial(singer_design, 4.0, 20.0, 32.0, 170.0),
    "Problem 2.10-17": partial(singer_design, 1.421, 0.7105, 64.0, 150.0),
    "Section 3.5.1.4": partial(chirps, [5e9, 1.3e9], [2e-4, 1.5e-4], [1e6, 4e6], 506),
    "Problem 3.5.1.4-1": partial(
        chirps,
        [1232.5e6, 1275e6, 1232.5e6, 1232.5e6],
        [2e-3, 1e-3, 1.5e-4, 1.5e-3],
        [1e6, 200e6, 5e6, 5e6],
        15e3,
    ),
    "Problem 3.5.2-1": chirped_singer,
}

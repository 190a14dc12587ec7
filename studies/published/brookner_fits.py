"""Brookner 1998, chapters 5 to 18: polynomial filters, transition matrices and Kalman updates."""

import math
from functools import partial

import numpy as np
from scipy.optimize import brentq

import kfgen as kf
from kfgen import classical
from kfgen.classical import fading_memory_errors, fixed_memory_errors, fixed_memory_weights
from studies.published.lines import curve, line, on_a_line, reports, upper

DEGREES, THETAS, SAMPLES = range(5), (0.5, 0.8, 0.95), (4, 10, 50)
LONG = 2.0**36  # a memory that stands for an endless one


def polynomial(degree):
    return on_a_line(kf.Polynomial("x", degree))


def factorials(degree):
    """The book's scaled states are the derivatives over these."""
    return np.array([math.factorial(i) for i in range(degree + 1)])


def by_degree(figure, degrees=DEGREES):
    return {f"degree {degree}": figure(degree) for degree in degrees}


def two_points():
    return {
        "filter weights": fixed_memory_weights(1, 2, dt=2.0, ahead=0),
        "predictor weights": fixed_memory_weights(1, 2, dt=2.0),
        "predictor covariance": fixed_memory_errors(1, 2).noise,
    }


def weights(degree, length, ahead):
    return {"weights": fixed_memory_weights(degree, length, 1, ahead) / factorials(degree)[:, None]}


def legendre():
    """Each polynomial is the lag of the fit of one degree less, across the window."""
    lags = [[fixed_memory_errors(m, 9, ahead=r - 8).lag[0] for r in range(9)] for m in range(4)]
    values = np.vstack([np.ones(9), lags])
    values /= values[:, :1]
    return {"polynomials": values, "squared norms": (values**2).sum(1)}


def line_covariance():
    return {
        name: [upper(fixed_memory_errors(1, last + 1, ahead=ahead).noise) for last in (4, 10, 45)]
        for ahead, name in enumerate(("filtered", "predicted"))
    }


def window_design():
    length = math.ceil(classical.window_length(1, (3 / 10) ** 2))
    variance = 10**2 * fixed_memory_errors(1, length).noise[1, 1]
    dt = variance**0.5 / 4
    return {"L": length - 1, "velocity variance times T^2": variance, "T": dt, "rate": 1 / dt}


def limit(errors):
    """The noise ratios of a long memory, less their power of its length."""
    ratios = np.diag(errors.noise)
    return ratios * LONG ** (2 * np.arange(len(ratios)) + 1)


def window_limit(degree, ahead=0.0):
    return limit(fixed_memory_errors(degree, LONG, ahead=ahead))


def fading_limit(degree):
    return limit(fading_memory_errors(degree, 1 - 1 / LONG))


def lags(errors, memory):
    """Behind x = t^(degree + 1)."""
    return {
        name: [errors(m, memory, 0.5, ahead).lag[0] * math.factorial(m + 1) for m in DEGREES]
        for ahead, name in enumerate(("filtered", "predicted"))
    }


def expanding_gains(degree):
    filter = kf.ExpandingMemoryFilter(polynomial(degree))
    gains = np.asarray(filter.run(reports(1, np.zeros(51)), keep="gain").gain["radar"])
    return gains[list(SAMPLES), :, 0] / factorials(degree)


def expanding_noise(degree):
    return [np.diag(fixed_memory_errors(degree, n + 1).noise) for n in SAMPLES]


def self_start():
    tracks, prior = reports(1, [3, 7, 8, 14, 19, 27, 33, np.nan]), [100, -50, 14]
    estimates = kf.ExpandingMemoryFilter(curve()).run(tracks, kf.Gaussian(prior, np.eye(3)))
    predicted = np.asarray(estimates.predicted_mean) / factorials(2)
    return {"after 3 samples": predicted[3], "after 7 samples": predicted[7]}


def fading_gains(degree):
    return [kf.FadingMemoryFilter(polynomial(degree), theta).gains for theta in THETAS]


def fading_noise():
    def ratios(degree, thetas=THETAS):
        return np.array([np.diag(fading_memory_errors(degree, theta).noise) for theta in thetas])

    return by_degree(ratios, (0, 1, 2, 4)) | {
        "degree 1, cross term": [fading_memory_errors(1, theta).noise[0, 1] for theta in THETAS],
        "degree 3, but for velocity": ratios(3)[:, [0, 2, 3]],
        "degree 3, velocity, from 0.1": ratios(3, (0.1, *THETAS))[:, 1],
    }


def memory_constants(degree):
    return (window_limit(degree) / fading_limit(degree)) ** (1 / (2 * np.arange(degree + 1) + 1))


def equivalent_window():
    noise, cubic = fading_memory_errors(1, 0.9).noise, fading_memory_errors(3, 0.945).noise
    cross = brentq(lambda n: fixed_memory_errors(1, n).noise[0, 1] - noise[0, 1], 2, 99)
    return {
        "L for position": classical.window_length(1, noise[0, 0]) - 1,
        "L for velocity": classical.window_length(1, noise[1, 1], derivative=1) - 1,
        "L for the cross term": cross - 1,
        "switch, by the limit": memory_constants(3)[0] / (1 - 0.945),
        "switch, exactly": classical.window_length(3, cubic[0, 0]) - 1,
    }


def exponentials():
    companion = kf.Dynamics(
        ("x", "vx", "ax"),
        lambda s, p, t: {"x": s.vx, "vx": s.ax, "ax": -6 * s.x - 11 * s.vx - 6 * s.ax},
    )
    return {
        "constant acceleration": curve().discretize(2.0)[0],
        "companion": on_a_line(companion).discretize(2.0)[0],
    }


def airy():
    dynamics = kf.Dynamics(("x", "vx"), lambda s, p, t: {"x": s.vx, "vx": -t * s.x})
    return {"F": on_a_line(dynamics).discretize(1.0)[0]}


def drag():
    body = kf.Ballistic("xz", beta=5000.0, gravity=9.81, scale_height=7500.0)
    model, order = on_a_line(body), [0, 2, 1, 3]  # the book lists the positions first
    start = np.array([0, 2000, 30e3, -1500.0])
    scenario = kf.Scenario(model, [0.0, 10.0], kf.Gaussian(start, np.zeros((4, 4))))
    short, double = (np.asarray(model.discretize(dt, start)[0]) - np.eye(4) for dt in (1e-4, 2e-4))
    slope = (4 * short - double) / 2e-4  # of F at dt = 0
    return {
        "Jacobian": slope[np.ix_(order, order)],
        "state after 10 s": np.asarray(kf.simulate(scenario, 1, 0).truth)[0, 1, order],
        "F": np.asarray(model.discretize(10.0, start)[0])[np.ix_(order, order)],
    }


def recursion_equals_batch():
    tracks = kf.Tracks(
        [0, 1, 2.5, 3, 5],
        {"radar": np.array([0.9, 3.2, 5.8, 7.3, 10.6])},
        sigmas={"radar": np.array([1, 0.5, 2, 1, 0.5])},
    )
    estimates = kf.KalmanFilter(line()).run(tracks, kf.Gaussian([0, 1], np.diag([100, 25])))
    return {"state": estimates.mean[-1], "covariance": estimates.cov[-1]}


def iterated_update():
    noise = {"sigma_range": 10.0, "sigma_azimuth": 2e-3, "sigma_elevation": 2e-3}
    model = kf.Model(kf.Polynomial("xyz", 0), {"radar": kf.Spherical(**noise, azimuth_from="x")})
    tracks, prior = reports(1, [[5400, 0.8, 0.3]]), kf.Gaussian([3e3, 4e3, 1200], 25e4 * np.eye(3))
    once, often = (kf.ExtendedKalmanFilter(model, n).run(tracks, prior) for n in (1, 12))
    variances = np.array(list(noise.values())) ** 2
    return {
        "Jacobian": (np.linalg.solve(once.cov[0], once.gain["radar"][0]) * variances).T,  # by 9.2-1
        "one pass": once.mean[0],
        "converged": often.mean[0],
        "covariance": often.cov[0],
    }


CASES = {
    "Problems 5.5-2 and 5.5-3": two_points,
    "Problem 5.5-4": partial(weights, 1, 5, 1),
    "Equation 5.5-3, a cubic through 7 samples": partial(weights, 3, 7, 2),
    "Table 5.3-1, L = 8": legendre,
    "Equations 5.6-4 and 5.6-5, L = 4, 10 and 45": line_covariance,
    "Section 5.7": window_design,
    "Table 5.8-1": partial(by_degree, window_limit, range(11)),
    "Table 5.8-2": partial(by_degree, partial(window_limit, ahead=(1 - LONG) / 2), range(11)),
    "Equation 5.10-2": partial(lags, fixed_memory_errors, 10),
    "Table 6.3-1, n = 4, 10 and 50": partial(by_degree, expanding_gains),
    "Table 6.6-1, n = 4, 10 and 50": partial(by_degree, expanding_noise),
    "Section 6.5": self_start,
    "Table 7.2-2, theta = 0.5, 0.8 and 0.95": partial(by_degree, fading_gains),
    "Table 7.4-1, theta = 0.5, 0.8 and 0.95": fading_noise,
    "Table 7.4-2": partial(by_degree, fading_limit, range(11)),
    "Table 7.5-1": partial(by_degree, memory_constants),
    "Sections 7.5 and 7.6": equivalent_window,
    "Equation 7.7-1": partial(lags, fading_memory_errors, 0.8),
    "Equation 8.1-22": exponentials,
    "Equation 15.3-5": airy,
    "Equations 16.3-14 and 16.3-30": drag,
    "Equations 4.5-4 and 9.3-1": recursion_equals_batch,
    "Equations 17.1-5 to 17.1-10": iterated_update,
}

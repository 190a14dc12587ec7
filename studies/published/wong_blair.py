"""Wong and Blair 2000: the alpha-beta filter under a chirp's range-Doppler coupling."""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

import kfgen as kf
from kfgen import classical
from studies.published.lines import line, reports, upper

SIGMA = 10.0


def optimal(dt, coupling, acceleration, sigma=SIGMA):
    model = line(sigma, coupling, sigma_acceleration=acceleration)
    return kf.GHFilter.from_tracking_index(model, dt**2 * acceleration / sigma, dt)


def steady(dt, coupling, acceleration, sigma=SIGMA):
    filter = optimal(dt, coupling, acceleration, sigma)
    cov = upper(kf.steady_state(filter.model, dt).cov)
    return {"alpha": filter.g, "beta": filter.h, "p11, p12, p22": cov, "p22": cov[2]}


def of_waveform(bandwidth):
    sigma = 299_792_458 / (abs(bandwidth) * np.sqrt(8 * 100))  # equation 4, at 20 dB
    return steady(0.5, classical.chirp_coupling(3e9, 1e-4, bandwidth), 20.0, sigma)


def largest_alpha():
    peak = minimize_scalar(lambda a: -optimal(1.0, 1.0, a).g, bounds=(1, 100), method="bounded")
    return {"alpha": -peak.fun}


def five_samples():
    estimates = kf.ExpandingMemoryFilter(line(SIGMA, 0.6)).run(reports(2, np.zeros(5)))
    alpha, beta = estimates.gain["radar"][-1, :, 0] * np.array([1, 2])
    return {"p11, p12, p22": upper(estimates.cov[-1]), "alpha": alpha, "beta": beta}


def two_samples():
    start = classical.two_point_start(line(SIGMA, -0.6), 2.0, 50_000.0, 49_400.0)
    return {"state": start.mean, "p11, p12, p22": upper(start.cov)}


def schedule():
    filter = classical.ExpandingStart(optimal(1.0, 0.5, 1.0), rule="larger")
    from_zero = kf.Gaussian([0, 0], np.eye(2))
    return {"state": filter.run(reports(1, [99_850, 99_550]), from_zero, keep="mean").mean[1]}


def noise_and_lag(coupling):
    errors = classical.analyze(optimal(0.5, coupling, 40.0), 0.5)
    lag = errors.lag(acceleration=30.0)
    squares = [cov[0, 0] + b[0] ** 2 for cov, b in zip(errors.noise, lag, strict=True)]
    return {
        "s11, s12, s22": upper(errors.noise.filtered),
        "lag": lag.filtered,
        "MSE, filtered and predicted": squares,
    }


CASES = {
    "Steady state, no chirp": partial(steady, 1.0, 0.0, 10.0),
    "Steady state, up-chirp": partial(steady, 1.0, 0.5, 10.0),
    "Steady state, down-chirp": partial(steady, 1.0, -0.5, 10.0),
    "From the waveform, up-chirp": partial(of_waveform, 1e6),
    "From the waveform, down-chirp": partial(of_waveform, -1e6),
    "Equation 36, beyond the fold": partial(steady, 1.0, 0.5, 100.0),
    "Equation 37": largest_alpha,
    "Equations 38 to 41": partial(steady, 1.0, -0.25, 10.0),
    "Equation 30": partial(steady, 1.0, 0.5, 10.0),
    "Equation 42": partial(steady, 1.0, 0.0, 1.0),
    "Equation 56": five_samples,
    "Equations 60 and 61": two_samples,
    "Equations 58 and 59, after two exact reports": schedule,
    "Noise and lag, up-chirp": partial(noise_and_lag, 0.25),
    "Noise and lag, down-chirp": partial(noise_and_lag, -0.25),
}

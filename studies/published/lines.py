"""The one-axis models that the works share. Any unit of length serves, if it is kept to."""

import numpy as np

import kfgen as kf


def on_a_line(dynamics, sigma=1.0, coupling=None):
    return kf.Model(dynamics, {"radar": kf.Position("x", sigma=sigma, coupling=coupling)})


def line(sigma=1.0, coupling=None, **noise):
    return on_a_line(kf.ConstantVelocity("x", **noise), sigma, coupling)


def curve(sigma=1.0, **noise):
    return on_a_line(kf.ConstantAcceleration("x", **noise), sigma)


def reports(dt, z):
    return kf.Tracks(dt * np.arange(len(z)), {"radar": np.asarray(z, float)})


def upper(cov):
    """Entries 11, 12 and 22."""
    return np.asarray(cov)[np.triu_indices(2)]


def sigmas(cov):
    return np.sqrt(np.diag(cov))

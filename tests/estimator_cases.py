"""Models, data and plain NumPy references that the tests of the harder estimators share."""

import jax.numpy as jnp
import numpy as np
import textbook
from scipy.linalg import block_diag

import kfgen as kf

Q, R = 0.7, np.array([[4.0, 1.5], [1.5, 9.0]])
H = np.eye(4)[::2]
PRIOR = kf.Gaussian([1.0, 4, -2, 3], np.diag([50.0, 9, 60, 16]) + 1)
FIELDS = ("mean", "cov", "predicted_mean", "predicted_cov", "gain", "innovation", "nis")
RADAR = {"radar": kf.Spherical(sigma_range=30.0, sigma_azimuth=2e-3)}


def _place(s, p, t):
    return {"x": s.x, "y": s.y}


def _veiled_place(s, p, t):
    return {"x": s.x + 0 * jnp.sin(s.y), "y": s.y}


def _veiled_drift(s, p, t):
    return {"x": s.vx + 0 * s.x * s.y, "y": s.vy}


def _density(s, p, t):
    return {"vx": p.q, "vy": p.q}


def plane(q=Q, cov=R):
    return kf.Model(kf.ConstantVelocity("xy", q=q), {"gps": kf.Sensor(_place, cov=cov)})


def veiled_plane():
    """The same, written so that no filter can tell that it is linear."""
    dynamics = kf.Dynamics(("x", "vx", "y", "vy"), _veiled_drift, noise=_density, params={"q": Q})
    return kf.Model(dynamics, {"gps": kf.Sensor(_veiled_place, cov=R)})


def motion(dt, q=Q):
    return textbook.constant_velocity(dt, q, 2)


def ragged(seed, lengths=(16, 7, 1, 12)):
    """(times, z) for each track: uneven steps, a repeated time, a long gap, missing channels."""
    rng, data = np.random.default_rng(seed), []
    for length in lengths:
        steps = rng.uniform(0.2, 3, length) * np.resize([1, 1, 1, 1, 0, 1, 12, 1, 1], length)
        times = np.cumsum(steps)
        z = np.outer(times - times[0], [4, 3]) + 3 * rng.normal(size=(length, 2))
        z[3:][rng.random(z[3:].shape) < 0.25] = np.nan
        z[8:9] = np.nan
        data.append((times, z))
    return data


def stacked(data):
    return kf.Tracks.stack([kf.Tracks(times, {"gps": z}) for times, z in data])


def field(estimates, name):
    value = getattr(estimates, name)
    return np.asarray(next(iter(value.values())) if isinstance(value, dict) else value)


def kalman(times, z):
    return textbook.kalman(times, z, *map(np.asarray, PRIOR), motion, lambda x: (H @ x, H), R)


def least_squares(times, z, prior=PRIOR):
    """Every state's mean and covariance from one whitened solve. Equal times share one state."""
    distinct, which = np.unique(times, return_inverse=True)
    pick = np.eye(4 * len(distinct)).reshape(len(distinct), 4, -1)
    equations = [] if prior is None else [(pick[0], *map(np.asarray, prior))]
    for k, dt in enumerate(np.diff(distinct)):
        F, noise = motion(dt)
        equations.append((pick[k + 1] - F @ pick[k], np.zeros(4), noise))
    for k, row in zip(which, z, strict=True):
        if (seen := ~np.isnan(row)).any():
            equations.append((H[seen] @ pick[k], row[seen], R[np.ix_(seen, seen)]))
    rows, values, noises = zip(*equations, strict=True)
    whitener = block_diag(*(np.linalg.inv(np.linalg.cholesky(noise)) for noise in noises))
    solver = np.linalg.pinv(whitener @ np.vstack(rows))
    mean, cov = solver @ whitener @ np.concatenate(values), solver @ solver.T
    return pick[which] @ mean, pick[which] @ cov @ pick[which].swapaxes(1, 2)


def turning(q=0.1, q_turn=1e-5):
    return kf.Model(kf.CoordinatedTurn("xy", q=q, q_turn=q_turn), RADAR)


def turning_scenario(steps=30):
    """Due south of the radar, so that the azimuth wraps."""
    start = kf.Gaussian([-300, 100, -2e4, 50, 0.01], np.diag([1e5, 100, 1e5, 100, 1e-4]))
    return kf.Scenario(turning(), 4.0 * np.arange(steps), start)

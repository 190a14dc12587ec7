"""Plain NumPy references, written from the textbook equations and sharing no code with kfgen."""

import numpy as np
from scipy.linalg import block_diag


def constant_velocity(dt, q, axes):
    F, Q = np.array([[1, dt], [0, 1]]), q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return block_diag(*[F] * axes), block_diag(*[Q] * axes)


def radar(x, site=(0, 0, 0)):
    """Range, azimuth from north, elevation and range rate of (x, vx, y, vy, z, vz), and H."""
    (east, north, up), v = x[::2] - site, x[1::2]
    ground, r = np.hypot(east, north), np.linalg.norm([east, north, up])
    line = np.array([east, north, up]) / r
    H = np.zeros((4, 6))
    H[0, ::2] = H[3, 1::2] = line
    H[1, ::2] = np.array([north, -east, 0]) / ground**2
    H[2, ::2] = np.array([-east * up, -north * up, ground**2]) / (r**2 * ground)
    H[3, ::2] = (v - line * (line @ v)) / r
    return np.array([r, np.arctan2(east, north), np.arctan2(up, ground), line @ v]), H


def kalman(times, zs, mean, cov, transition, measure, R, angles=()):
    """One track. `transition(dt)` gives F and Q, and `measure(x)` the channels and H."""
    rows, log_likelihood = [], 0.0
    for dt, z in zip(np.diff(times, prepend=times[0]), zs, strict=True):
        F, Q = transition(dt)
        mean, cov = F @ mean, F @ cov @ F.T + Q
        row = {"predicted_mean": mean, "predicted_cov": cov}
        expected, H = measure(mean)
        innovation, seen = z - expected, ~np.isnan(z)
        for i in angles:
            innovation[i] = (innovation[i] + np.pi) % (2 * np.pi) - np.pi
        H, noise, residual = H[seen], R[np.ix_(seen, seen)], innovation[seen]
        S = H @ cov @ H.T + noise
        K = cov @ H.T @ np.linalg.inv(S)
        nis = residual @ np.linalg.inv(S) @ residual
        log_likelihood -= (nis + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        keep = np.eye(len(mean)) - K @ H
        mean, cov = mean + K @ residual, keep @ cov @ keep.T + K @ noise @ K.T
        gain = np.zeros((len(mean), len(z)))
        gain[:, seen] = K
        row |= {"mean": mean, "cov": cov, "gain": gain, "innovation": innovation}
        rows.append(row | {"nis": nis if seen.any() else np.nan})
    fields = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return fields | {"log_likelihood": log_likelihood}


def finite_differences(function, point, step=1e-5):
    """Central differences with steps relative to each entry."""
    point = np.asarray(point, float)
    nudges = np.diag(step * np.where(point == 0, 1, np.abs(point)))
    return np.array([(function(point + d) - function(point - d)) / (2 * d.sum()) for d in nudges])

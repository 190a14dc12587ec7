"""Exported C, built with `gcc -O2`: a predict, an update and a read of the mean, on one track.

Beside it is `filter.run` on that same single track, where a kernel's lanes cannot help.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kfgen as kf
from studies.benchmark.timing import Comparison

STEPS = 5000
RADAR = {"radar": kf.Spherical(sigma_range=30.0, sigma_azimuth=2e-3, sigma_elevation=2e-3)}
LOOP = """
#include "f.h"
int replay(const REAL *mean, const REAL *cov, const REAL *dt, const REAL *z, REAL *out)
{
    f_state s;
    int status = f_init(&s, mean, cov);
    for (int k = 0; k < STEPS; k++) {
        status |= f_predict(&s, dt[k]);
        status |= f_update_radar(&s, z + k * F_CHANNELS_radar);
        f_mean(&s, out + k * F_STATES);
    }
    return status;
}
"""


def compiled(filter: kf.Filter, dtype: type, folder: Path, *arrays: Any) -> Callable[[], Any]:
    kf.export_c(filter, folder, "f", dtype=dtype)
    (folder / "loop.c").write_text(LOOP)
    macros = [f"-DREAL={'double' if dtype is np.float64 else 'float'}", f"-DSTEPS={STEPS}"]
    command = ["gcc", "-std=c99", "-O2", "-shared", "-fPIC", *macros, "f.c", "loop.c", "-lm"]
    subprocess.run([*command, "-o", "f.so"], cwd=folder, check=True)
    replay = ctypes.CDLL(str(folder / "f.so")).replay
    out = np.zeros((STEPS, len(filter.model.states)), dtype)
    pointers = [x.ctypes for x in (*(np.array(x, dtype) for x in arrays), out)]

    def call() -> Any:
        if status := replay(*pointers):
            raise RuntimeError(f"The C filter ended with {kf.Status(status)!r}.")
        return out

    return call


def agreement(results: dict[str, Any]) -> str:
    double, single, python = results.values()
    np.testing.assert_allclose(double, python, rtol=1e-8, atol=1e-6)
    gaps = (np.abs(means - python).max() for means in (double, single))
    return "in SI units, means differ from Python's by {:.0e} in double, {:.0e} in float.".format(
        *gaps
    )


def by_python(filter: kf.Filter, tracks: kf.Tracks, prior: kf.Gaussian) -> Any:
    return filter.run(tracks, prior, keep="mean").mean


def comparisons() -> Iterator[Comparison]:
    steady = kf.Model(kf.ConstantVelocity("xyz", q=1.0), RADAR)
    singer = kf.Model(kf.Singer("xyz", sigma=2.0, tau=20.0), RADAR)
    ekf = kf.ExtendedKalmanFilter
    filters = {
        "6-state EKF": ekf(steady),
        "9-state Singer EKF": ekf(singer),
        "6-state square-root": kf.SquareRootKalmanFilter(steady),
        "6-state unscented": kf.UnscentedKalmanFilter(steady),
        "IMM of the two EKFs": kf.IMM([ekf(steady), ekf(singer)], [[0.95, 0.05], [0.05, 0.95]]),
    }
    dt = np.append(0, np.random.default_rng(0).uniform(0.05, 0.15, STEPS - 1))
    start = {"x": 3e4, "y": 6e4, "z": 8e3, "vx": 100.0, "vy": -50.0}

    def prior_for(model: kf.Model) -> kf.Gaussian:
        variances = [{"v": 100.0, "a": 4.0}.get(state[0], 1e4) for state in model.states]
        return kf.Gaussian([start.get(state, 0.0) for state in model.states], np.diag(variances))

    simulated = kf.simulate(kf.Scenario(steady, dt.cumsum(), prior_for(steady)), 1)
    z = np.reshape(simulated.measurements["radar"], (STEPS, 3))
    tracks = kf.Tracks(dt.cumsum(), {"radar": z})
    for job, filter in filters.items():
        prior = prior_for(filter.model)
        with tempfile.TemporaryDirectory() as folder:
            calls = {
                f"C, {name}": compiled(filter, dtype, Path(folder, name), *prior, dt, z)
                for name, dtype in (("double", np.float64), ("float", np.float32))
            }
            calls["filter.run"] = partial(jax.jit(by_python), filter, tracks, prior)
            yield Comparison(f"{job}, one track", STEPS, calls, agree=agreement)

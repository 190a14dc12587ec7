"""A small study in a process of its own: python study_process.py '{"runs": 1000, ...}'."""

import json
import os
import resource
import signal
import sys

import jax
import numpy as np

import kfgen as kf


def run(runs, **options):
    model = kf.Model(kf.ConstantVelocity("x", q=0.5), {"gauge": kf.Position("x", sigma=2.0)})
    scenario = kf.Scenario(model, np.arange(20.0), kf.Gaussian([0, 10], np.diag([25.0, 4])))
    keep = ("position_rmse", "spread", "percentiles")
    study = kf.monte_carlo({"a": kf.KalmanFilter(model)}, scenario, runs, keep=keep, **options)
    return np.concatenate([np.ravel(study["a"].by_step(name)) for name in keep]).tolist()


def die_at_second_rename():
    """The process is killed with one checkpoint in place, and the next one written beside it."""
    renames = []

    def watch(event, arguments):
        if event == "os.rename" and str(arguments[1]).endswith(".npz"):
            renames.append(arguments)
            if len(renames) == 2:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


if __name__ == "__main__":
    given = json.loads(sys.argv[1])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", given.pop("cpus", 1))
    if cluster := given.pop("cluster", None):
        address, number = cluster
        jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
    if given.pop("die", False):
        die_at_second_rename()
    results = []
    for runs in given.pop("runs"):
        results.append([run(runs, **given), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
    print(json.dumps({"devices": jax.device_count(), "results": results}))

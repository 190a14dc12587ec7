"""A tuned IMM against the best tuned single model, on the manoeuvring aircraft.

python -m studies.imm_maneuver

Each filter is tuned for total prediction error on one set of runs, and judged on another.
"""

import numpy as np

import kfgen as kf
from models.maneuvering_aircraft import filters, scenario, sensors

TUNING_RUNS, RUNS = 512, 4096


def ekf(dynamics: kf.Dynamics) -> kf.Filter:
    return kf.ExtendedKalmanFilter(kf.Model(dynamics, sensors))


def candidates() -> dict[str, kf.Filter]:
    straight = ekf(kf.ConstantVelocity("xy", q=kf.Free(1.0)))
    turn = ekf(kf.CoordinatedTurn("xy", q=kf.Free(30.0), q_turn=kf.Free(1e-3)))
    switch = kf.Free([[0.98, 0.02], [0.05, 0.95]])
    return {
        **{name: one for name, one in filters.items() if not isinstance(one, kf.IMM)},
        "turn": turn,
        "adaptive": kf.AdaptiveKalmanFilter(straight.model, rate=kf.Free(0.3), limit=kf.Free(1e3)),
        "IMM": kf.IMM({"straight": straight, "turn": turn}, switch),
    }


def main() -> None:
    tuned = {}
    for name, filter in candidates().items():
        result = kf.tune(filter, scenario, runs=TUNING_RUNS, seed=0)
        values = {key: np.asarray(value).round(6).tolist() for key, value in result.params.items()}
        print(f"{name}: {values}", flush=True)
        tuned[name] = result.filter
    study = kf.monte_carlo(tuned, scenario, RUNS, seed=1)
    print(f"\n{study}")
    measure = "total_prediction_error"
    singles = [name for name in study if name != "IMM"]
    best = min(singles, key=lambda name: study[name].overall(measure)[0])
    gap, low, high = study.difference("IMM", best, measure)
    print(f"\nTotal prediction error, IMM less {best}: {gap:.1f} m ({low:.1f} to {high:.1f}).")


if __name__ == "__main__":
    main()

from kfgen.montecarlo.grid import monte_carlo_sweep
from kfgen.montecarlo.legs import Accelerate, Climb, Straight, Turn, VelocityStep, Weave
from kfgen.montecarlo.reporting import Reporting

__all__ = [
    "Accelerate",
    "Climb",
    "Reporting",
    "Straight",
    "Turn",
    "VelocityStep",
    "Weave",
    "monte_carlo_sweep",
]

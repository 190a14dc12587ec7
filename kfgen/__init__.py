# ruff: noqa: F401
"""Declare a target and its sensors; derive, run, tune and study tracking filters.

Importing kfgen turns on JAX's 64-bit mode, unless JAX_ENABLE_X64 is set.
"""

import importlib as _importlib
import os as _os

import jax as _jax

from kfgen.dynamics.catalogue import (
    Ballistic,
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    Polynomial,
    Singer,
)
from kfgen.dynamics.declaration import Dynamics
from kfgen.filters.base import Filter
from kfgen.filters.estimates import Estimates
from kfgen.filters.fixed_gain import FixedGainFilter
from kfgen.filters.gh import GHFilter, GHKFilter
from kfgen.filters.kalman import ExtendedKalmanFilter, KalmanFilter
from kfgen.filters.protocol import Status
from kfgen.filters.steady import steady_state
from kfgen.gaussian import Gaussian
from kfgen.model import Model
from kfgen.montecarlo.scenario import Scenario
from kfgen.montecarlo.simulation import simulate
from kfgen.montecarlo.study import monte_carlo
from kfgen.params import Free
from kfgen.sensors.catalogue import Position, Spherical
from kfgen.sensors.declaration import Sensor
from kfgen.tracks import Tracks
from kfgen.tuning.maneuver import Maneuver
from kfgen.tuning.objectives import (
    NegativeLogLikelihood,
    PredictionError,
    TotalPredictionError,
    TransientError,
)
from kfgen.tuning.tune import tune

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)
from kfgen._exports.classical import *  # noqa: E402, F403
from kfgen._exports.estimators import *  # noqa: E402, F403
from kfgen._exports.export import *  # noqa: E402, F403
from kfgen._exports.fusion import *  # noqa: E402, F403
from kfgen._exports.study import *  # noqa: E402, F403
from kfgen._exports.tables import *  # noqa: E402, F403


def __getattr__(name: str) -> object:
    """The public submodules load when first used."""
    if name in ("classical", "lstsq", "multitarget", "plot", "radar"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module 'kfgen' has no attribute {name!r}")

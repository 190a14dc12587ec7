"""Design and analysis of the classical fixed-gain and polynomial filters."""

from kfgen.classical.analysis import Analysis, analyze, gate_size
from kfgen.classical.chirp import chirp_coupling
from kfgen.classical.fixed_point import run_fixed_point
from kfgen.classical.memory import (
    choose_polynomial,
    fading_memory_errors,
    fixed_memory_errors,
    fixed_memory_weights,
    window_length,
)
from kfgen.classical.mismatch import true_errors
from kfgen.classical.normalized import NormalizedFilter, StoredGainFilter
from kfgen.classical.procedures import Design, design, longest_period
from kfgen.classical.roots import Infeasible
from kfgen.classical.scalar import scalar_model, wiener
from kfgen.classical.singer import maneuver_sigma, plot_singer_curves, singer_curves
from kfgen.classical.starts import ExpandingStart, two_point_start
from kfgen.classical.switched import LookupFilter, TwoWindowFilter
from kfgen.classical.trend import with_trend

__all__ = [
    "Analysis",
    "Design",
    "ExpandingStart",
    "Infeasible",
    "LookupFilter",
    "NormalizedFilter",
    "StoredGainFilter",
    "TwoWindowFilter",
    "analyze",
    "chirp_coupling",
    "choose_polynomial",
    "design",
    "fading_memory_errors",
    "fixed_memory_errors",
    "fixed_memory_weights",
    "gate_size",
    "longest_period",
    "maneuver_sigma",
    "plot_singer_curves",
    "run_fixed_point",
    "scalar_model",
    "singer_curves",
    "true_errors",
    "two_point_start",
    "wiener",
    "window_length",
    "with_trend",
]

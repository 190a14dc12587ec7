from kfgen.filters.adaptive import AdaptiveKalmanFilter, FadingKalmanFilter
from kfgen.filters.imm import IMM
from kfgen.filters.information import InformationFilter
from kfgen.filters.square_root import SquareRootKalmanFilter
from kfgen.filters.unscented import UnscentedKalmanFilter

__all__ = [
    "IMM",
    "AdaptiveKalmanFilter",
    "FadingKalmanFilter",
    "InformationFilter",
    "SquareRootKalmanFilter",
    "UnscentedKalmanFilter",
]

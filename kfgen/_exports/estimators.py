from kfgen.filters.imm import IMM
from kfgen.filters.square_root import SquareRootKalmanFilter
from kfgen.filters.unscented import UnscentedKalmanFilter

__all__ = ["IMM", "SquareRootKalmanFilter", "UnscentedKalmanFilter"]

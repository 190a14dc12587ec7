"""Stone Soup's global nearest neighbour, on position reports of targets at constant velocity."""

from datetime import datetime, timedelta

import numpy as np
from scipy.special import chdtri
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.tree import DetectionKDTreeMixIn
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

EPOCH = datetime(2000, 1, 1)


class IndexedGNN(DetectionKDTreeMixIn, GNNWith2DAssignment):
    """A k-d tree spares it the pairs that are far apart, which is its fastest form."""


def scans_of(reports, sigmas):
    """(time, detections) in order of time. `sigmas` has each sensor's noise in metres."""
    scans = []
    for name, z in reports.measurements.items():
        sensor = LinearGaussian(4, (0, 2), sigmas[name] ** 2 * np.eye(2))
        made = ~np.isnan(z[:, 0])
        for time in np.unique(reports.times[made]):
            stamp, rows = EPOCH + timedelta(seconds=time), z[made & (reports.times == time)]
            scans.append((stamp, {Detection(x, stamp, measurement_model=sensor) for x in rows}))
    return sorted(scans, key=lambda scan: scan[0])


def track(scans, *, q, speed, hits, patience, coast, reach, gate=0.999):
    """The firm tracks' positions by their ids, after each scan, by its time.

    A tentative track is dropped after `patience` seconds without a report, and a firm one after
    `coast`. The index looks `reach` metres from each prediction.
    """
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(q)] * 2)
    predictor, updater = KalmanPredictor(motion), KalmanUpdater()
    edge = np.sqrt(chdtri(2, 1 - gate))
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=edge)
    associator = IndexedGNN(hypothesiser, predictor, updater, max_distance=reach)
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros(4), np.diag([0, speed**2, 0, speed**2])),
        deleter=UpdateTimeDeleter(timedelta(seconds=patience)),
        data_associator=associator,
        updater=updater,
        min_points=hits,
    )
    deleter = UpdateTimeDeleter(timedelta(seconds=coast))
    return {
        (stamp - EPOCH).total_seconds(): {t.id: t.state_vector[::2, 0] for t in tracks}
        for stamp, tracks in MultiTargetTracker(initiator, deleter, scans, associator, updater)
    }

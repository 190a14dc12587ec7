"""The radar around the filter: the physics that sets a sensor's noise and what it detects."""

from kfgen.radar.budget import cascade, refractivity
from kfgen.radar.detection import Detector
from kfgen.radar.monopulse import PairEcho, resolve_pair
from kfgen.radar.multipath import SeaEcho
from kfgen.radar.nulling import adaptive_array, sidelobe_canceller
from kfgen.radar.sensor import Radar
from kfgen.radar.truth import PairRadar, SeaRadar

__all__ = [
    "Detector",
    "PairEcho",
    "PairRadar",
    "Radar",
    "SeaEcho",
    "SeaRadar",
    "adaptive_array",
    "cascade",
    "refractivity",
    "resolve_pair",
    "sidelobe_canceller",
]

"""Many targets in clutter, around any filter."""

from kfgen.multitarget.association import assign
from kfgen.multitarget.metrics import gospa
from kfgen.multitarget.reports import Reports
from kfgen.multitarget.tracker import Tracker
from kfgen.multitarget.tracking import Tracking

__all__ = ["Reports", "Tracker", "Tracking", "assign", "gospa"]

"""The method for an event that came without one."""

from rarely.methods.adaptive_splitting import AdaptiveSplitting
from rarely.methods.method import Method
from rarely.tuning.pilot import Pilot


def choose(pilot: Pilot) -> Method:
    return AdaptiveSplitting(2000)

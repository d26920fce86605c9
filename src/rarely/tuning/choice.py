"""The method for an event that came without one."""

from rarely.events import Static, SteadyState
from rarely.methods.method import Method
from rarely.tuning.dynamic import choose_dynamic
from rarely.tuning.pilot import Pilot
from rarely.tuning.static.choice import choose_static
from rarely.tuning.steady import choose_steady


def choose(pilot: Pilot) -> Method:
    if isinstance(pilot.supply.event, SteadyState):
        return choose_steady(pilot)
    if isinstance(pilot.supply.event, Static):
        return choose_static(pilot)
    return choose_dynamic(pilot)

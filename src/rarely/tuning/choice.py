"""The method for an event that came without one."""

from rarely.methods.method import Method
from rarely.problem import Kind
from rarely.tuning.dynamic import choose_dynamic
from rarely.tuning.pilot import Pilot
from rarely.tuning.static.choice import choose_static
from rarely.tuning.steady import choose_steady


def choose(pilot: Pilot) -> Method:
    if pilot.factory.problem.kind is Kind.STEADY_STATE:
        return choose_steady(pilot)
    if pilot.factory.problem.kind is Kind.STATIC:
        return choose_static(pilot)
    return choose_dynamic(pilot)

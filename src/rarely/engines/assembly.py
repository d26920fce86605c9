"""Putting the loop, a mover and the user's functions together over a kit."""

from rarely.engines.diffusion import diffusion_mover
from rarely.engines.dynamics import Dynamics
from rarely.engines.kit import Function, Kit
from rarely.engines.loop import build_loop, build_observer
from rarely.engines.movers import jump_mover, markov_mover
from rarely.engines.sums import itself
from rarely.events import SteadyState
from rarely.models.dynamic import Diffusion, Jump


def assemble(
    kit: Kit, dynamics: Dynamics, functions: dict[str, Function], build: Function = build_loop
) -> Function:
    model, event = dynamics.model, dynamics.event
    mover = (
        diffusion_mover
        if isinstance(model, Diffusion)
        else jump_mover
        if isinstance(model, Jump)
        else markov_mover
    )
    observe = build_observer(
        kit,
        score=functions.get("score") or kit.inline(itself),
        guide=functions.get("guide"),
        before=functions.get("before"),
        sign=event._sign,
        dt=float(model.dt),
    )
    return build(kit, mover(kit, dynamics, functions), observe, dwells=isinstance(event, SteadyState))

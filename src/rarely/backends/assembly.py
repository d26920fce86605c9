"""Putting the loop, a mover and the user's functions together over a kit."""

from rarely.backends.diffusion import diffusion_mover
from rarely.backends.dynamics import Dynamics
from rarely.backends.kit import Function, Kit
from rarely.backends.loop import build_loop, build_observer
from rarely.backends.movers import jump_mover, markov_mover
from rarely.models.dynamic import Diffusion, Jump
from rarely.problem import Kind
from rarely.smc.sums import itself


def assemble(
    kit: Kit, dynamics: Dynamics, functions: dict[str, Function], build: Function = build_loop
) -> Function:
    model, problem = dynamics.model, dynamics.problem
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
        sign=problem.sign,
        dt=float(model.dt),
    )
    return build(kit, mover(kit, dynamics, functions), observe, dwells=problem.kind is Kind.STEADY_STATE)

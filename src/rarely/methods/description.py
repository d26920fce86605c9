"""A method and its runs in one sentence, with which the `account` of a result begins."""

import numpy as np

from rarely.methods.adaptive_splitting import AdaptiveSplitting
from rarely.methods.fixed_effort import FixedEffort
from rarely.methods.fixed_splitting import FixedSplitting
from rarely.methods.genealogical import Genealogical
from rarely.methods.guided_splitting import GuidedSplitting
from rarely.methods.half_spaces import HalfSpaces
from rarely.methods.importance_sampling import ImportanceSampling
from rarely.methods.last_particle import LastParticle
from rarely.methods.method import Hybrid, Method
from rarely.methods.mixture import NormalMixture
from rarely.methods.monte_carlo import MonteCarlo
from rarely.methods.restart import Restart
from rarely.methods.steered_splitting import SteeredSplitting
from rarely.methods.surrogate_sampling import SurrogateSampling
from rarely.problem import Kind


def described(method: Method | None, kind: Kind, runs: int) -> str:
    if method is None:
        return "The work ended before a method was chosen."
    name = _name(method, kind)
    if isinstance(method, Hybrid) and method.proposal is not None:
        name += ", under the given proposal"
    if not runs:
        return f"{name}: no run was finished."
    return f"{name}: {counted(runs, 'run')} of {counted(method.particles, _unit(method, kind))}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _name(method: Method, kind: Kind) -> str:
    match method:
        case MonteCarlo():
            return "Plain Monte Carlo"
        case Restart() if np.max(method.factors, initial=1) == 1:
            return "Plain Monte Carlo"
        case ImportanceSampling(proposal=NormalMixture(bumps=bumps)):
            law = "a normal law" if len(bumps) == 1 else f"a mixture of {len(bumps):,} normal laws"
            return f"Importance sampling from {law}"
        case ImportanceSampling(proposal=HalfSpaces(normals=normals, copies=copies)):
            return f"Importance sampling from {counted(len(normals) + len(copies), 'half-space')}"
        case ImportanceSampling():
            return "Importance sampling from the given proposal"
        case SurrogateSampling():
            return "Importance sampling of the true score, in strata of a surrogate's prediction"
        case SteeredSplitting() if method.tilts:
            return "Importance sampling by exponential tilts, with splitting"
        case SteeredSplitting() if method.draws or method.start_draws or method.factors:
            return "Importance sampling by a fitted committor, with splitting"
        case GuidedSplitting() if max(method.temperatures or (1.0,)) > 1:
            return "Splitting by a fitted committor, with widened noise"
        case SteeredSplitting() | GuidedSplitting():
            return "Splitting by a fitted committor"
        case AdaptiveSplitting():
            return "Subset simulation" if kind is Kind.STATIC else "Adaptive multilevel splitting"
        case LastParticle():
            return "Last-particle splitting"
        case FixedEffort():
            return f"Fixed-effort splitting at {counted(len(method.levels), 'level')}"
        case FixedSplitting():
            return f"Fixed splitting at {counted(len(method.levels), 'level')}"
        case Restart():
            return f"RESTART splitting at {counted(len(method.levels), 'level')}"
        case Genealogical():
            return "Genealogical selection of particles"
    return type(method).__name__


def _unit(method: Method, kind: Kind) -> str:
    """What `particles` counts."""
    if isinstance(method, MonteCarlo | ImportanceSampling | SurrogateSampling | Restart):
        return "sample" if kind is Kind.STATIC else "path"
    return "tree" if isinstance(method, FixedSplitting) else "particle"

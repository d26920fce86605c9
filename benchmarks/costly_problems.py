"""Static problems that stand for costly ones, each with its probability.

That of four-branch is exact. The others come from importance sampling, to a standard error of 0.3% or less.
"""

import math
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

import rarely
from benchmarks.entrants import ROOT

Problem = tuple[rarely.Static, float]
# Without their dependencies: otbenchmark asks for NumPy 1, which it does not need. Later releases of
# OpenTURNS cannot read its formulas.
_OTBENCHMARK = ["otbenchmark==0.2.1", "openturns==1.24", "psutil==7.2.2", "dill==0.4.0"]


def four_branch() -> Problem:
    problem = rarely.gallery.get("four-branch", threshold=0.0)
    return rarely.Static(2, problem.event.score, below=0.0, mode="python"), problem.exact


def oscillator() -> Problem:
    """An undamped mass on two springs, hit by a pulse (Echard, Gayton, Lemaire and Relun 2013)."""

    def margin(x: np.ndarray) -> float:
        first, second, mass, yielding, force, duration = x
        stiffness = first + second
        return 3 * yielding - abs(
            2 * force / stiffness * math.sin(math.sqrt(stiffness / mass) * duration / 2)
        )

    laws = [(1, 0.1), (0.1, 0.01), (1, 0.05), (0.5, 0.05), (0.6, 0.1), (1, 0.2)]
    return rarely.Static([stats.norm(*law) for law in laws], margin, below=0.0, mode="python"), 9.13e-6


def truss() -> Problem:
    """The sag at the middle of a truss of 23 bars under six loads, by virtual work."""
    in_chords, in_diagonals = (
        np.array([36, 100, 140, 140, 100, 36]),
        math.sqrt(8) * np.array([1, 3, 5, 5, 3, 1]),
    )

    def sag(x: np.ndarray) -> float:
        chord_modulus, diagonal_modulus, chord_area, diagonal_area, *loads = x
        chords = in_chords @ loads / (chord_modulus * chord_area)
        return chords + in_diagonals @ loads / (diagonal_modulus * diagonal_area)

    bars = [rarely.by_moments(stats.lognorm, mean, 0.1 * mean) for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)]
    loads = [rarely.by_moments(stats.gumbel_r, 5e4, 7500)] * 6
    return rarely.Static(bars + loads, sag, above=0.12, mode="python"), 1.515e-3


def hundred_lognormals() -> Problem:
    terms = [rarely.by_moments(stats.lognorm, 1.0, 0.2)] * 100
    return rarely.Static(terms, np.sum, above=106.0, mode="python"), 1.728e-3


# Each with its budget of calls.
FIELD: dict[str, tuple[Callable[[], Problem], int]] = {
    "four-branch": (four_branch, 300),
    "oscillator": (oscillator, 300),
    "truss": (truss, 300),
    "hundred-lognormals": (hundred_lognormals, 600),
}


@cache
def otbenchmark() -> dict[str, Problem]:
    """The reliability problems of that package, which is installed in a folder of its own on first use."""
    folder = ROOT / ".venv-otbenchmark"
    if not (record := folder / "installed").exists() or record.read_text().split() != _OTBENCHMARK:
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        subprocess.run([*install, "--target", folder, *_OTBENCHMARK], check=True)
        record.write_text("\n".join(_OTBENCHMARK))
    sys.path.insert(0, str(folder))
    import openturns

    openturns.Log.Show(openturns.Log.NONE)
    from otbenchmark import ReliabilityBenchmarkProblemList

    return {
        one.getName(): (_static(one.getEvent()), one.getProbability())
        for one in ReliabilityBenchmarkProblemList()
    }


def _static(event: Any) -> rarely.Static:
    """All of them fail under their thresholds."""
    law, function = event.getAntecedent().getDistribution(), event.getFunction()
    return rarely.Static(
        law, lambda x: np.array(function(x))[:, 0], below=event.getThreshold(), mode="vectorized"
    )

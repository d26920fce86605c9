"""OpenTURNS: subset simulation, cross-entropy importance sampling and NAIS.

The model is a symbolic function, the fastest kind that it has. Cross-entropy is not entered on
four-branch, where it does not return.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import openturns as ot

from benchmarks import trials

BLOCKS = 10  # a level; a block is one step of all the subset chains
# Each with its samples a level. NAIS gets few, since its time grows as their square.
ALGORITHMS = {
    "subset": (lambda event: ot.SubsetSampling(event, 2.0, 0.1), 10_000),
    "cross-entropy": (lambda event: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), 10_000),
    "nais": (lambda event: ot.NAIS(event, 0.25), 1000),
}


def margin(problem: str) -> Any:
    """A function that is negative in the event."""
    if problem == "four-branch":
        branches = "3 + 0.1 * (a - b)^2 - abs(a + b) / sqrt(2), 7 / sqrt(2) - abs(a - b)"
        return ot.SymbolicFunction(["a", "b"], [f"4 + min({branches})"])
    inputs = [f"x{i}" for i in range(int(problem.removeprefix("linear-")))]
    return ot.SymbolicFunction(inputs, [f"6 - ({' + '.join(inputs)}) / sqrt({len(inputs)})"])


def entry(make_algorithm: Callable[[Any], Any], samples: int, problem: str) -> trials.Run:
    function = margin(problem)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(function.getInputDimension())))
    event = ot.ThresholdEvent(output, ot.Less(), 0.0)

    def run(seed: int) -> trials.Outcome:
        ot.RandomGenerator.SetSeed(seed)
        earlier_calls = function.getEvaluationCallsNumber()
        algorithm = make_algorithm(event)
        algorithm.setBlockSize(samples // BLOCKS)
        algorithm.setMaximumOuterSampling(BLOCKS)
        algorithm.run()
        result = algorithm.getResult()
        estimate = result.getProbabilityEstimate()
        interval = trials.normal_interval(estimate, result.getStandardDeviation())
        return trials.Outcome(estimate, function.getEvaluationCallsNumber() - earlier_calls, interval)

    return run


if __name__ == "__main__":
    ot.TBB.SetThreadsNumber(1)
    ot.Log.Show(ot.Log.NONE)
    trials.main({name: partial(entry, *settings) for name, settings in ALGORITHMS.items()})

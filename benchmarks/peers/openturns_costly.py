"""OpenTURNS under a budget of calls: FORM followed by importance sampling, and active learning (AK-MCS).

python -m benchmarks.peers.openturns_costly METHOD PROBLEM CALLS SEEDS prints each seed's outcome, as JSON.
"""

import json
import sys
import time
from typing import Any

import openturns as ot
import openturns.experimental as experimental

from benchmarks import trials

SAMPLES = 10_000  # a level, of the subset simulation on the surrogate: plain Monte Carlo cannot reach 1e-5
PATIENCE = 30.0  # seconds, after which active learning is stopped and its estimate taken as it stands


def problem(name: str) -> tuple[Any, Any]:
    """The law of the inputs, and a margin that is negative in the event."""
    if name == "four-branch":
        laws = [ot.Normal()] * 2
        margin = "min(3 + 0.1 * (x0 - x1)^2 - abs(x0 + x1) / sqrt(2), 7 / sqrt(2) - abs(x0 - x1))"
    elif name == "oscillator":
        moments = [(1, 0.1), (0.1, 0.01), (1, 0.05), (0.5, 0.05), (0.6, 0.1), (1, 0.2)]
        laws = [ot.Normal(*pair) for pair in moments]
        margin = "3 * x3 - abs(2 * x4 / (x0 + x1) * sin(sqrt((x0 + x1) / x2) * x5 / 2))"
    elif name == "truss":
        laws = [
            ot.LogNormalMuSigma(mean, mean / 10).getDistribution() for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)
        ]
        laws += [ot.GumbelMuSigma(5e4, 7500).getDistribution()] * 6
        chords = "36 * (x4 + x9) + 100 * (x5 + x8) + 140 * (x6 + x7)"
        diagonals = "sqrt(8) * (x4 + x9 + 3 * (x5 + x8) + 5 * (x6 + x7))"
        margin = f"0.12 - ({chords}) / (x0 * x2) - {diagonals} / (x1 * x3)"
    else:
        laws = [ot.LogNormalMuSigma(1.0, 0.2).getDistribution()] * 100
        margin = f"106 - {' - '.join(f'x{i}' for i in range(100))}"
    return ot.JointDistribution(laws), ot.SymbolicFunction([f"x{i}" for i in range(len(laws))], [margin])


def black_box(function: Any) -> tuple[Any, list[int]]:
    """With no gradient of its own, as a simulator has none, and a count of its calls."""
    calls = [0]

    def evaluate(points: Any) -> Any:
        calls[0] += len(points)
        return function(points)

    return ot.PythonFunction(function.getInputDimension(), 1, func_sample=evaluate), calls


def event_of(function: Any, law: Any) -> Any:
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(law)), ot.Less(), 0.0)


def form(law: Any, margin: Any, budget: int) -> trials.Outcome:
    """The calls that the design point leaves go to sampling around it. There are at least 50."""
    function, calls = black_box(margin)
    steps = law.getStandardDeviation() * 1e-6
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(steps, function.getEvaluation()))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(law.getMean() + law.getStandardDeviation() * 0.01)  # off any ridge of symmetry
    for name in "Absolute", "Relative", "Residual", "Constraint":
        getattr(solver, f"setMaximum{name}Error")(1e-2 if name != "Constraint" else 1e-3)
    analysis = ot.FORM(solver, event_of(function, law))
    analysis.run()
    sampling = ot.PostAnalyticalImportanceSampling(analysis.getResult())
    sampling.setMaximumOuterSampling(max(budget - calls[0], 50))
    sampling.setMaximumCoefficientOfVariation(0.0)
    sampling.run()
    estimate, deviation = (
        sampling.getResult().getProbabilityEstimate(),
        sampling.getResult().getStandardDeviation(),
    )
    return trials.Outcome(estimate, calls[0], trials.normal_interval(estimate, deviation))


def active(law: Any, margin: Any, budget: int) -> trials.Outcome:
    """In standard normal space, by the U criterion, from a Latin hypercube of widened normals."""
    size = law.getDimension()
    function, calls = black_box(ot.ComposedFunction(margin, law.getInverseIsoProbabilisticTransformation()))
    design = ot.LHSExperiment(ot.Normal([0.0] * size, [2.0] * size), max(12, 2 * size)).generate()
    covariance = ot.MaternModel([3.0] * size, 2.5)
    fitter = ot.GaussianProcessFitter(
        design, function(design), covariance, ot.ConstantBasisFactory(size).build()
    )
    simulation = ot.SubsetSampling(event_of(function, ot.Normal(size)))
    simulation.setMaximumOuterSampling(1)
    simulation.setBlockSize(SAMPLES)
    criterion = experimental.ActiveLearningUFunction(0.0, 2.0)
    learning = experimental.ActiveLearningReliabilityAlgorithm(fitter, simulation, criterion)
    learning.setSimulationAlgorithmSeed(int(ot.RandomGenerator.IntegerGenerate(1, 2**30)[0]))
    learning.setMaximumIterations(budget - calls[0])
    deadline = time.process_time() + PATIENCE
    learning.setStopCallback(lambda: time.process_time() > deadline)
    learning.run()
    result = learning.getResult()
    interval = result.getProbabilityConfidenceInterval()
    bounds = interval.getLowerBound()[0], interval.getUpperBound()[0]
    return trials.Outcome(result.getProbabilityEstimate(), calls[0], bounds)


if __name__ == "__main__":
    ot.TBB.SetThreadsNumber(1)
    ot.Log.Show(ot.Log.NONE)
    method, name, budget, seeds = sys.argv[1:]
    outcomes = []
    for seed in range(int(seeds)):
        ot.RandomGenerator.SetSeed(seed)
        outcomes.append({"form": form, "active": active}[method](*problem(name), int(budget)))
    print(json.dumps(outcomes))

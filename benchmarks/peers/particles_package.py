"""The `particles` package (Chopin and Papaspiliopoulos).

On gaussian-walk it runs Del Moral and Garnier's second algorithm with their best alpha. Its error bar
needs multinomial resampling, and its best speed systematic resampling, so both are entered. On static
problems it runs waste-free subset simulation, with a Crank-Nicolson move that it does not itself ship.
"""

from functools import partial
from typing import Any

import numpy as np
import particles
from particles import smc_samplers, variance_estimators

from benchmarks import trials

WALKERS, STEPS, THRESHOLD = 20_000, 15, 25.0
ALPHA = THRESHOLD / STEPS
CHAINS, CHAIN_LENGTH, STEP_SIZE, KEEP, MOST_LEVELS = 1000, 10, 0.5, 0.1, 50


def four_branch(x: np.ndarray) -> np.ndarray:
    along, across = np.abs(x[:, 0] + x[:, 1]) / np.sqrt(2), np.abs(x[:, 0] - x[:, 1])
    return 4 + np.minimum(3 + 0.1 * across**2 - along, 7 / np.sqrt(2) - across)


def linear(x: np.ndarray) -> np.ndarray:
    return 6 - x.sum(axis=1) / np.sqrt(x.shape[1])


# The dimension, and a margin that is at most 0 in the event.
MARGINS = {"linear-2": (2, linear), "linear-100": (100, linear), "four-branch": (2, four_branch)}


class Walk(particles.FeynmanKac):
    """The last potential undoes the others, so that the normalising constant is the probability."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(T=STEPS)
        self.rng = rng

    def M0(self, N: int) -> np.ndarray:
        return self.rng.standard_normal(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return xp + self.M0(len(xp))

    def logG(self, t: int, xp: np.ndarray | None, x: np.ndarray) -> np.ndarray:
        last = 0.0 if xp is None else xp
        return ALPHA * (x - last) if t < STEPS - 1 else np.where(x >= THRESHOLD, -ALPHA * last, -np.inf)


class CrankNicolson(smc_samplers.ArrayMetropolis):
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def proposal(self, x: Any, xprop: Any) -> float:
        xprop.theta = np.sqrt(1 - STEP_SIZE**2) * x.theta + STEP_SIZE * self.rng.standard_normal(
            x.theta.shape
        )
        return 0.0


class NestedSets(smc_samplers.FKSMCsampler):
    def __init__(self, problem: str, rng: np.random.Generator) -> None:
        moves = smc_samplers.MCMCSequenceWF(CrankNicolson(rng), CHAIN_LENGTH)
        super().__init__(len_chain=CHAIN_LENGTH, move=moves)
        self.dimension, self.margin = MARGINS[problem]
        self.rng, self.level, self.calls = rng, np.inf, 0

    def inside(self, x: Any) -> np.ndarray:
        return np.where(x.margin <= self.level, 0.0, -np.inf)

    def evaluate(self, x: Any) -> None:
        x.margin = self.margin(x.theta)
        x.lpost = self.inside(x)
        self.calls += x.N

    def _M0(self, N: int) -> Any:
        x = smc_samplers.ThetaParticles(theta=self.rng.standard_normal((N, self.dimension)))
        self.evaluate(x)
        return x

    def M(self, t: int, xp: Any) -> Any:
        return self.move(xp, self.evaluate)

    def logG(self, t: int, xp: Any, x: Any) -> np.ndarray:
        self.level = max(0.0, np.quantile(x.margin, KEEP))
        return self.inside(x)

    def time_to_resample(self, smc: Any) -> bool:
        return True

    def done(self, smc: Any) -> bool:
        if smc.t > MOST_LEVELS:
            raise RuntimeError(f"the event was not reached in {MOST_LEVELS} levels")
        return self.level == 0


def walk(resampling: str, seed: int) -> trials.Outcome:
    np.random.seed(seed)  # the package resamples from the global stream
    error_bar = resampling == "multinomial"
    collect = [variance_estimators.Var_logLt()] if error_bar else "off"
    model = Walk(np.random.default_rng(seed))
    smc = particles.SMC(fk=model, N=WALKERS, resampling=resampling, ESSrmin=1.0, collect=collect)
    smc.run()
    return _outcome(smc, STEPS * WALKERS, smc.summaries.var_logLt[-1] if error_bar else None)


def waste_free(problem: str, seed: int) -> trials.Outcome:
    np.random.seed(seed)
    model = NestedSets(problem, np.random.default_rng(seed))
    smc = particles.SMC(fk=model, N=CHAINS, collect=[smc_samplers.Var_logLt()])
    smc.run()
    return _outcome(smc, model.calls, smc.summaries.var_logLt[-1] / (CHAINS * CHAIN_LENGTH))


def _outcome(smc: Any, calls: int, variance: float | None) -> trials.Outcome:
    estimate = float(np.exp(smc.logLt))
    interval = None if variance is None else trials.normal_interval(estimate, estimate * np.sqrt(variance))
    return trials.Outcome(estimate, calls, interval)


if __name__ == "__main__":
    trials.main(
        {
            "systematic": lambda problem: partial(walk, "systematic"),
            "multinomial": lambda problem: partial(walk, "multinomial"),
            "waste-free": lambda problem: partial(waste_free, problem),
        }
    )

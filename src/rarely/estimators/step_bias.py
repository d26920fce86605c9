"""Showing how much of a diffusion's answer is owed to its time step."""

import math
from dataclasses import dataclass, replace
from typing import Any

from rarely.answers import Estimate, Result
from rarely.estimators.estimate import estimate
from rarely.events import DynamicEvent
from rarely.methods.method import Method
from rarely.models.dynamic import Diffusion
from rarely.results.records import EstimateRecord, record_of, scientific


@dataclass(frozen=True, repr=False)
class StepBias:
    """Independent results with the steps `dt` and `dt / 2`."""

    dt: float
    coarse: Result
    fine: Result

    @property
    def ratio(self) -> Estimate:
        """The coarse probability over the fine one."""
        description, warnings = "ratio of dt to dt / 2", self.coarse.warnings + self.fine.warnings
        parts = [record_of(result).precision for result in (self.coarse, self.fine)]
        variance = sum(part.variance for part in parts)
        if math.isinf(variance):
            return Estimate(math.nan, math.inf, description, warnings, _record=EstimateRecord(lognormal=True))
        value = math.exp(min(parts[0].log_value - parts[1].log_value, 700))
        degrees_of_freedom = variance**2 / max(
            sum(part.variance**2 / part.degrees_of_freedom for part in parts), 1e-300
        )
        error = value * math.sqrt(variance)
        return Estimate(
            value,
            error,
            description,
            warnings,
            _record=EstimateRecord(degrees_of_freedom=degrees_of_freedom, lognormal=True),
        )

    def __repr__(self) -> str:
        ratio = self.ratio
        low, high = ratio.interval()
        if not ratio.reliable:
            verdict = f"NOT RELIABLE: {ratio.warnings[0]}"
        elif low <= 1 <= high:
            verdict = f"No bias shows. One of up to {2 * max(high - 1, 1 - low):.1%} could hide in the noise."
        else:
            # As the bias is of first or of second order in the step.
            limits = sorted(self.fine.log10 - math.log10(ratio.value) / order for order in (1, 3))
            side, ends = "high" if ratio.value > 1 else "low", " to ".join(map(scientific, limits))
            verdict = f"Both are too {side}. Ever smaller steps would give about {ends}."
        rows = [
            f"{f'dt={dt:g}':<14}{scientific(result.log10)}, relative error {result.relative_error:.2%}"
            for dt, result in ((self.dt, self.coarse), (self.dt / 2, self.fine))
        ]
        return "\n".join(
            [*rows, f"{'ratio':<14}{ratio.value:.4g}, 95% interval {low:.4g} to {high:.4g}", verdict]
        )


def step_bias(
    event: DynamicEvent,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    runs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> StepBias:
    """Estimate an event of a `Diffusion` with its own `dt` and with half of it.

    The options are those of `estimate`, and hold for each of the two. A bias of first order in `dt` is twice
    the distance of their `ratio` from 1, and one of second order is 4/3 of it.
    """
    if not isinstance(event, DynamicEvent) or not isinstance(event.model, Diffusion):
        raise TypeError(
            "step_bias needs an event whose model is a Diffusion: no other has a time step to halve"
        )
    model = event.model
    options: dict[str, Any] = {"rtol": rtol, "runs": runs, "max_calls": max_calls, "max_seconds": max_seconds}
    options |= {"workers": workers, "executor": executor, "progress": progress}
    coarse = estimate(event, method, seed=seed, **options)
    halved = replace(event, model=replace(model, dt=model.dt / 2))
    return StepBias(model.dt, coarse, estimate(halved, method, seed=coarse.seed + 1, **options))

"""The derivatives of the logarithm of a probability: by `ratios` where they apply, and else `differences`."""

import math
import os
import time
from collections.abc import Mapping

from rarely import checks
from rarely.answers import Estimate, Result
from rarely.estimators.estimate import warn_of
from rarely.estimators.options import checked_work
from rarely.estimators.parameters.differences import Differences
from rarely.estimators.parameters.family import BudgetSpent, Family, Make, checked_names, family_of, plain
from rarely.estimators.parameters.ratios import PATHS, Ratios, may_have_ratio
from rarely.estimators.parameters.slopes import UNKNOWN, Aim, Finding, suspicions
from rarely.flags import recognised
from rarely.methods.method import Method
from rarely.parallel.executors import Executor
from rarely.parametric import Sensitivities
from rarely.results.parameters import Point
from rarely.results.records import EstimateRecord


def sensitivity(
    make: Make,
    at: Mapping[str, float],
    method: Method | None = None,
    *,
    rtol: float | None = None,
    runs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sensitivities:
    """Estimate how fast the probability P of an event changes with each parameter: d ln P / d value.

    Where a parameter changes only the rates of a `Jump`, the drift of a `Diffusion` or the laws of a `Static`
    event's inputs, its derivative comes from the runs that estimate P, by likelihood ratio. Any other is
    found by differences, with a step that is chosen for you. For one that acts as a whole number, such as
    the size of a buffer, it is the mean slope between the whole numbers on either side.

    Parameters
    ----------
    make : callable
        `make(**point)` returns the event for one value of each name.
    at : dict
        A number for each name. Hold any other argument fixed with a default, or `functools.partial`.
    method : method, optional
        Used for every estimate, in place of the pilot.
    rtol : float, optional
        Stop once each 95% interval is within this share of its derivative; 0.05 unless `runs` is given. For
        one that cannot be told from 0, the elasticity is found to within `rtol` times the larger of 1 and
        -ln(P) / 5.
    runs : int, optional
        Make just this many runs for each estimate of a probability.
    max_calls, max_seconds : optional
        Budgets for the whole call.
    seed, workers, executor, checkpoint, progress : optional
        As in `estimate`.

    Returns
    -------
    dict
        An `Estimate` for each name, whose `account` says how it was found. The dict also has `elasticities`,
        the probability as `result`, and `plot`, `to_pandas`, `save` and `report`.

    Warns
    -----
    ReliabilityWarning
        As `estimate` does, and where the probability has no derivative.

    Examples
    --------
    A walk that goes up at the rate 1 and down at the rate 2 reaches 20 before 0 with a probability of about
    (up / down) ** 20, so the derivatives are near 19 and -9.5:

    >>> def make(up, down):
    ...     queue = rarely.Jump(lambda n: (up, down), [1, -1], start=1, mode="vectorized")
    ...     return rarely.Hitting(queue, above=20, before=0)
    >>> slopes = rarely.sensitivity(make, {"up": 1.0, "down": 2.0}, rtol=0.1, seed=1)
    >>> 17 < slopes["up"].value < 24, -12 < slopes["down"].value < -8.5
    (True, True)
    """
    began, point = time.perf_counter(), _checked_point(make, at)
    options = checked_work(
        method, rtol=rtol, runs=runs, max_calls=max_calls, max_seconds=max_seconds, seed=seed,
        workers=workers, executor=executor, checkpoint=checkpoint, progress=progress,
    )  # fmt: skip
    with family_of(make, method, options, len(point), " parameters") as family:
        base, findings = _found(family, point)
    seconds, slopes = time.perf_counter() - began, {}
    for name, (slope, calls, account, doubts) in findings.items():
        inherited = suspicions([base]) if math.isfinite(base.log10) else base.warnings
        slopes[name] = Estimate(
            slope.value,
            slope.error,
            f"d ln P / d {name} at {point[name]:g}",
            tuple({recognised(text).flag: text for text in (*doubts, *inherited)}.values()),
            calls=base.calls + calls,
            seconds=seconds,
            method=base.method,
            seed=family.seed,
            account=account,
            _record=EstimateRecord(degrees_of_freedom=slope.degrees),
        )
    found = Sensitivities(slopes, point, base, family.calls, seconds, family.seed)
    warn_of(found.warnings)
    return found


def _found(family: Family, at: Point) -> tuple[Result, dict[str, Finding]]:
    names = [name for name in at if may_have_ratio(family, at, name)]
    try:
        goal = family.goal(0.8 if len(names) == len(at) else 0.4)
    except BudgetSpent:
        goal = family.options.goal
    base = family.solve(at, goal, ("base", bool(names)), paths=PATHS * bool(names), checks_bias=True)
    if not math.isfinite(base.log10):
        return base, dict.fromkeys(at, Finding(UNKNOWN, 0, "The probability itself was not found."))
    aims = {name: Aim(family.options.goal.rtol, at[name], base.log10 * math.log(10)) for name in at}
    findings, kinked = dict[str, Finding](), set[str]()
    if names:
        ratios = Ratios(family, at, base, names)
        findings, kinked = ratios.findings(aims, len(names) / len(at)), ratios.kinked
    for name in at:
        if name not in findings:
            share = 1 / (len(at) - len(findings))
            findings[name] = Differences(family, at, name, base, aims[name], share).finding(name in kinked)
        family.progress.advance()
    return base, {name: findings[name] for name in at}


def _checked_point(make: Make, at: object) -> Point:
    point = {name: plain(value) for name, value in checked_names(make, "at", at, '{"load": 0.5}').items()}
    numbers = {name: checks.number(f"at[{name!r}]", value) for name, value in point.items()}
    return {name: value if isinstance(value, int) else numbers[name] for name, value in point.items()}

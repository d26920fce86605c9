"""What --json holds: the members of each object, under their own names."""

from typing import Any

import rarely


def of(answer: Any) -> dict[str, Any]:
    return _of_result(answer) if isinstance(answer, rarely.Result) else _of_estimate(answer) | _cost(answer)


def of_plan(plan: Any) -> dict[str, Any]:
    names = "probability budget thresholds level_probability factor particles relative_error"
    return _named(plan, names)


def of_problem(problem: Any) -> dict[str, Any]:
    return _named(problem, "name summary source exact exact_log10")


def _of_result(result: Any) -> dict[str, Any]:
    duration, paths = _if_any(result, "duration"), _if_any(result, "paths")
    return {
        **_named(result, "event probability log10 relative_error"),
        "interval": result.interval(),
        "log10_interval": result.log10_interval(),
        **_named(result, "reliable warnings runs mode"),
        "flags": sorted(result.flags),
        **_cost(result),
        "duration": duration and _of_estimate(duration),
        "importance": _if_any(result, "importance"),
        "paths": paths and [_named(path, "weight times scores states") for path in paths],
    }


def _of_estimate(estimate: Any) -> dict[str, Any]:
    named = _named(estimate, "description value error relative_error reliable warnings")
    return named | {"flags": sorted(estimate.flags), "interval": estimate.interval()}


def _cost(answer: Any) -> dict[str, Any]:
    return _named(answer, "calls seconds seed") | {"method": answer.method and repr(answer.method)}


def _named(owner: Any, names: str) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names.split()}


def _if_any(result: Any, name: str) -> Any:
    try:
        return getattr(result, name, None)
    except ValueError:  # not for this kind of event, or not for these runs
        return None

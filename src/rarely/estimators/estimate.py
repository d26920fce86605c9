"""The probability of an event."""

import os
from collections.abc import Iterable

from rarely.answers import Result
from rarely.errors import ReliabilityWarning, warn_user
from rarely.estimators.biases import checked
from rarely.estimators.options import Options, checked_options
from rarely.estimators.reruns import solved
from rarely.estimators.resources import resources_for
from rarely.events import Event
from rarely.methods.method import Method
from rarely.parallel.executors import Executor


def estimate(
    event: Event,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    runs: int | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    paths: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the probability of an event, with a confidence interval.

    A *run* is one independent execution of the method, and gives one estimate of the probability. Runs are
    made and averaged until the interval is narrow enough, or a budget is spent. A *call* is one step of the
    model for one particle, or one evaluation of the score of a `Static` event.

    Parameters
    ----------
    event : Hitting, Endpoint, SteadyState or Static
        What to find the probability of.
    method : method, optional
        An algorithm with its settings, such as ``AdaptiveSplitting(1000)``. By default a *pilot*, a few
        small trial runs, chooses and tunes one. The pilot's calls are counted, but its samples are no part
        of the estimate.
    rtol : float, optional
        Stop once both ends of the 95% interval are within this share of the estimate. It lies between 0
        and 1, and is 0.05 unless `runs` is given. Halving it takes about four times the work.
    runs : int, optional
        Make exactly this many runs, at most a million. Give `rtol` or `runs`, not both.
    max_calls : int, optional
        A budget of calls, the pilot's among them. A result that it cuts short has the flag ``"budget"``,
        and ``"no-error-bar"`` too if its interval cannot yet be trusted. Under 3,000 calls, the pilot of a
        `Static` event learns a surrogate of the score, as it does with no budget where a call takes 20 ms.
    max_seconds : float, optional
        A budget of time, counted from when the model has been compiled.
    seed : int, optional
        The same seed gives the same result to the last bit, whatever `workers`, `executor` and `checkpoint`
        are, unless `max_seconds` is given, or the timing of a static score falls on either side of those
        20 ms. By default one is drawn, and kept as ``result.seed``.
    paths : int, default 0
        How many trajectories that reach the event to keep, as ``result.paths``. At most a million.
    workers : int, optional
        The number of threads for a compiled model, which by default uses all cores, or of processes for any
        other model, which by default runs in this one. With `executor`, how many tasks that runs at once.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to send the work, such as a cluster.
    checkpoint : str or path, optional
        A folder in which the work is saved as it goes. The same call resumes from it, and a smaller `rtol`
        adds runs to those that it holds.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, in a terminal or a notebook.

    Returns
    -------
    Result
        The `probability`, its `interval`, the `method` that was used, and the cost.

    Raises
    ------
    ModelError
        If one of the model's functions fails. The message names the function, the state and the time.

    Warns
    -----
    ReliabilityWarning
        For each reason to distrust the interval, and if a budget ended the work early. The same texts are in
        ``result.warnings``.

    See Also
    --------
    quantile : The threshold that has a given probability.
    mean_time : The mean time until a threshold is first reached.

    Examples
    --------
    A standard normal exceeds 4 with probability 3.17e-5:

    >>> event = rarely.Static(1, lambda x: x[:, 0], above=4, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(1000), rtol=0.2, seed=1)
    >>> 2e-5 < result.probability < 5e-5
    True
    >>> low, high = result.interval()
    >>> low < result.probability < high
    True
    """
    options = checked_options(
        event, method, rtol=rtol, runs=runs, max_calls=max_calls, max_seconds=max_seconds, seed=seed,
        paths=paths, workers=workers, executor=executor, checkpoint=checkpoint, progress=progress,
    )  # fmt: skip
    result = estimated(event, method, options)
    warn_of(result.warnings)
    return result


def estimated(event: Event, method: Method | None, options: Options) -> Result:
    """`estimate` for options that have been checked. The result's warnings are not raised."""
    with resources_for(event, method, options) as resources:
        return checked(solved, event, method, options, resources)


def warn_of(warnings: Iterable[str]) -> None:
    for warning in warnings:
        warn_user(warning, ReliabilityWarning)

"""A program written against the first release, with every public name, argument and flag. It must go on
working as it is: add to it, but change nothing. It writes into the current folder."""

import io
import json
import math
import runpy
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import rarely
from rarely import gallery, plots, theory

Q = stats.norm.sf
STUDY = """
import numpy as np, rarely
def climb(x, t, rng):
    return x + np.where(rng.random(x.shape) < 1 / 3, 1.0, -1.0)
event = rarely.Hitting(rarely.Markov(climb, 1.0, mode="vectorized"), above=4, before=0)
method = rarely.FixedEffort(500, [2, 3])
"""


def climb(x, t, rng):
    return x + np.where(rng.random(x.shape) < 1 / 3, 1.0, -1.0)


def fair_climb(x, t, rng):
    up = rng.random(x.shape) < 0.5
    return x + np.where(up, 1.0, -1.0), np.log(np.where(up, 2 / 3, 4 / 3))


def itself(x):
    return x


def total(x):
    return x.sum(axis=1)


def markov(step, start):
    return rarely.Markov(step=step, start=start, dt=1.0, mode="vectorized")


WALK = rarely.Hitting(model=markov(climb, 1.0), score=itself, above=5, before=0)
WANDER = markov(lambda x, t, rng: x + rng.standard_normal(x.shape), 0.0)
END = rarely.Endpoint(model=WANDER, score=itself, above=4, below=None, time=4, guide=lambda x, t: x)
QUEUE = markov(lambda x, t, rng: np.maximum(climb(x, t, rng), 0.0), 0.0)
SUM = rarely.Static(inputs=4, score=total, above=5, below=None, mode="vectorized")


def near(value, error, exact):
    assert abs(value - exact) <= 4 * error < abs(exact), (value, error, exact)


def solved(event, method, exact, **options):
    result = rarely.estimate(event=event, method=method, **{"runs": 4, "seed": 1} | options)
    near(result.probability, result.probability * result.relative_error, exact)
    return result


def models_and_events():
    plain = rarely.MonteCarlo(particles=1000)
    motion = rarely.Diffusion(drift=lambda x, t: 0 * x, noise=1.0, start=0.0, dt=0.1, mode="vectorized")
    low = rarely.Hitting(motion, above=None, below=-1.5, within=1.0, guide=lambda x, t: -x, max_steps=99)
    solved(low, plain, 2 * Q(1.5))
    jumps = rarely.Jump(rates=lambda x: (1.0, 2.0), moves=[1, -1], start=1, mode="python")
    solved(rarely.Hitting(jumps, above=3, before=lambda x: x <= 0), rarely.MonteCarlo(200), 1 / 7)
    full = rarely.SteadyState(model=QUEUE, score=itself, above=5, below=None, guide=lambda x, t: x)
    solved(full, rarely.Restart(particles=100, levels=[2, 4], factors=4, burn_in=100, window=200), 2**-5)
    solved(rarely.SteadyState(QUEUE, above=4), rarely.Restart(100, [3], [3], lookahead=[0.1]), 2**-4)
    solved(rarely.Static([stats.norm(), stats.norm()], total, below=-2, mode="vectorized"), plain, Q(2**0.5))
    sampler = rarely.Sampler(
        sample=lambda rng: rng.standard_normal(1),
        log_density=lambda x: -0.5 * x[0] ** 2,
        kernel=lambda x, rng: 0.6 * x + 0.8 * rng.standard_normal(1),
    )
    solved(rarely.Static(sampler, sum, above=2, mode="python"), rarely.AdaptiveSplitting(200, 0.3), Q(2))


def executables():
    Path("start").mkdir()
    Path("start/x").write_text("0")
    command = ["sh", "-c", "echo $(($0 % 2)) > x; echo $1 $2 > clock", "{seed}", "{time}", "{dt}"]
    model = rarely.Program(command=command, start="start", dt=0.5, timeout=60)
    heads = rarely.Endpoint(model, lambda folder: int((folder / "x").read_text()), above=1, time=0.5)
    solved(heads, rarely.MonteCarlo(15), 0.5)
    score = rarely.Executable(
        command=["sh", "-c", "echo $0 > out", "{0}"],
        start="start",
        read=lambda folder: float((folder / "out").read_text()),
        timeout=60,
    )
    solved(rarely.Static(1, score, above=0), rarely.MonteCarlo(15), 0.5)
    assert rarely.Executable(["cat", "inputs.txt"])([2.5]) == 2.5


def methods():
    guide = rarely.LearnedGuide(knots=(0, 5), logs=(-4, 0), terms=())
    guided = {"steps": 2, "clocks": None, "efforts": None, "reserve": 0.1, "starts": 1, "caution": 1.0}
    for method in [
        rarely.ImportanceSampling(particles=1000, proposal=fair_climb),
        rarely.FixedEffort(particles=300, levels=[2, 4], selection="keep", proposal=fair_climb),
        rarely.AdaptiveSplitting(particles=300, keep=0.5, proposal=fair_climb),
        rarely.LastParticle(particles=100, proposal=None),
        rarely.FixedSplitting(particles=300, levels=[2, 4], factors=3, roulette=True, proposal=None),
        rarely.GuidedSplitting(particles=300, guides=[guide], temperatures=None, hottest=None, **guided),
    ]:
        pilot = solved(WALK, method, 1 / 31)
    plan = rarely.plan(probability=1 / 31, budget=2000, cost=lambda p: 1.0, thresholds=2)
    assert isinstance(plan, rarely.Plan) and (plan.probability, plan.budget) == (1 / 31, 2000)
    assert math.isclose(plan.level_probability ** (plan.thresholds + 1), 1 / 31)
    assert plan.factor > 1 and plan.particles > 1 and 0 < plan.relative_error < 1
    solved(WALK, rarely.FixedSplitting.from_plan(plan=plan, pilot=pilot), 1 / 31)
    for selection in [{"alpha": 0.8}, {"beta": 0.2}, {"potential": lambda x, t, memory: (x - memory, x)}]:
        method = rarely.Genealogical(
            particles=500, every=1, resampling="systematic", proposal=None, **selection
        )
        solved(END, method, Q(2))
    bump = rarely.Bump(mean=(1.2,) * 4, weight=1.0, spread=1.0, axes=[(1, 1, 1, 1)], spreads=[0.9])
    solved(SUM, rarely.ImportanceSampling(500, rarely.NormalMixture(bumps=[bump])), Q(2.5))


def questions():
    with ThreadPoolExecutor(2) as threads:
        options = {"rtol": 0.2, "runs": None, "max_calls": 10**8, "max_seconds": 3600, "seed": 1}
        options |= {"workers": 2, "executor": threads, "progress": False}
        solved(WALK, None, 1 / 31, paths=0, checkpoint="estimate", **options)
        found = rarely.quantile(event=SUM, probability=Q(3), method=None, checkpoint="quantile", **options)
        near(found.value, found.error, 6.0)
        asked = {"model": QUEUE, "score": itself, "above": 3, "below": None, "guide": None, "method": None}
        found = rarely.mean_time(**asked, max_steps=10**6, checkpoint="mean-time", **options)
        near(found.value, found.error, 33.0)
        motion = rarely.Diffusion(lambda x, t: 0 * x, 1.0, 0.0, dt=0.25, mode="vectorized")
        event = rarely.Endpoint(motion, above=1, time=1)
        bias = rarely.step_bias(event=event, method=rarely.MonteCarlo(2000), **options)
    near(bias.ratio.value, bias.ratio.error, 1.0)
    assert bias.dt == 0.25 and isinstance(bias.coarse, rarely.Result) and isinstance(bias.fine, rarely.Result)
    assert isinstance(found, rarely.Estimate) and found.reliable and found.warnings == ()
    assert (
        found.interval(confidence=0.9)[0] < float(found) and found.relative_error == found.error / found.value
    )
    assert (
        "mean time" in found.description
        and found.calls
        and found.seconds
        and found.method
        and found.seed == 1
    )
    found.save(path="time.nc")
    found.report(path="time.html", title="A wait")
    assert rarely.load(path="time.nc").value == found.value and "A wait" in Path("time.html").read_text(
        "utf-8"
    )


def results():
    method = rarely.AdaptiveSplitting(300, 0.5)
    result, static = solved(WALK, method, 1 / 31, paths=50), solved(SUM, method, Q(2.5), paths=50)
    assert math.isclose(10**result.log10, result.probability) and math.isclose(
        result.runs.mean(), 10**result.log10
    )
    assert np.allclose(np.log10(result.interval(confidence=0.9)), result.log10_interval(confidence=0.9))
    assert result.reliable and result.warnings == () and result.calls > 0 and result.seconds > 0
    assert (result.method, result.mode, result.seed) == (method, "vectorized", 1) and ">= 5" in result.event
    assert result.stages.dtype.names == ("level", "log10", "ancestors", "calls")
    path = result.paths[0]
    assert isinstance(path, rarely.Path) and 0 < path.weight < 1
    assert (path.times[0], path.states[0], path.scores[-1]) == (0, 1, 5)
    assert math.isclose(result.expect(f=lambda path: path.scores[-1], final=(5, 6)).value, 5)
    assert result.duration.value >= 4 and result.level_times(levels=[2, 5]).value.shape == (2,)
    assert result.ancestry(levels=[2, 5]).shape == (50, 2) and math.isclose(static.importance.sum(), 1)
    tail = result.tail(thresholds=[2, 3], confidence=0.9)
    assert isinstance(tail, rarely.Curve) and tail.kind == "tail" and list(tail.at) == [2, 3]
    near(tail.values[1], tail.values[1] * tail.relative_error[1], 1 / 7)
    assert (tail.low < 10**tail.log10).all() and (tail.values < tail.high).all()
    assert len(tail.to_pandas()) == tail.to_xarray().sizes["at"] == 2
    assert static.density(edges=[4, 5, 6], confidence=0.9, variance="narrow-bin").kind == "density"
    both = rarely.combine(results=[static, solved(SUM, method, Q(2.5), seed=2)])
    assert both.tail([5]).values[0] > both.density([6, 7]).values[0] > 0
    result.save(path="result.nc")
    assert rarely.load("result.nc").probability == result.probability

    def on():
        return {"ax": Figure().subplots()}

    style, names = {"reference": lambda at: 1 / at, "label": "ours", "color": "red"}, list("abcd")
    for axes in [
        tail.plot(**on(), **style),
        plots.curve(curve=tail, **on(), **style),
        plots.tail(result=result, thresholds=[2, 3], **on(), **style),
        plots.density(result=static, edges=[4, 5, 6], **on()),
        plots.paths(result=result, of=lambda path: path.scores, most=5, **on()),
        plots.tree(result=result, levels=[2, 5], most=5, **on()),
        plots.convergence(result=result, reference=1 / 31, **on()),
        plots.levels(result=result, **on()),
        plots.samples(result=static, inputs=[0, 1], names=names, **on()),
        plots.importance(result=static, names=names, most=2, **on()),
    ]:
        assert axes.has_data()
    small = solved(WALK, rarely.MonteCarlo(500), 1 / 31)
    assert len(small.plot().axes) == len(plots.overview(result=small).axes) > 0
    small.report(path="result.html", title="A walk")
    assert "A walk" in Path("result.html").read_text("utf-8")


def faults():
    def step(x, t, rng):
        return x + json.loads("1")

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        event = rarely.Endpoint(rarely.Markov(step, 0.0, mode="auto"), above=2, time=1)
        assert not rarely.estimate(event, rarely.MonteCarlo(5), runs=1).reliable
    assert {rarely.ReliabilityWarning, rarely.SlowModeNotice} <= {one.category for one in said}
    for kind, call in [
        (
            rarely.ModelError,
            lambda: rarely.estimate(rarely.Static(1, lambda x: 1 / 0, above=1, mode="python")),
        ),
        (ValueError, lambda: rarely.MonteCarlo(0)),
        (TypeError, lambda: rarely.Hitting(QUEUE, above=1, below=0, within=1)),
    ]:
        try:
            call()
        except kind:
            continue
        raise AssertionError(f"no {kind.__name__}")


def formulas():
    chances, walk = {"level_probabilities": [0.2, 0.2]}, {"steps": 10, "particles": 10}
    split, unit = chances | {"factors": 5, "particles": 100}, {"cost": lambda p: 1.0}
    iterated = {"s": 0.5, "factor": 3, "generations": 2}
    assert theory.Plan is rarely.Plan and theory.plan is rarely.plan
    for value in [
        theory.plan(1e-9, 1e8).deviation_bound(0.01),
        theory.adaptive_variance(probability=1e-3, keep=0.5, particles=10),
        theory.best_alpha(threshold=10, steps=10, target="tail"),
        theory.best_beta(threshold=10, steps=10, target="tail"),
        theory.best_factors(**chances, budget=1000, **unit)[1],
        theory.branching_cost(**split, **unit),
        theory.branching_variance(**split),
        theory.deviation_bound(alpha=0.5, **split, kind="chebyshev"),
        theory.exit_time(barrier=1, noise=0.5, slope=1, well_curvatures=[1], exit_curvatures=(), exits=2),
        theory.extinction_probability(**split),
        theory.fixed_effort_variance(**chances, particles=10, entrance_variances=None, selection="keep"),
        theory.iterate(**iterated),
        len(theory.iterate_bounds(**iterated)),
        theory.kramers_rate(barrier=1, temperature=0.2, friction=1, well_curvature=1, barrier_curvature=1),
        theory.last_particle_variance(probability=1e-3, particles=10),
        theory.maxwellian_density(at=1.0, rms=1.0),
        theory.maxwellian_tail(threshold=1.0, rms=1.0),
        theory.walk_density_variance(at=10, alpha=1.0, beta=None, width=1.0, **walk),
        theory.walk_tail_variance(threshold=10, alpha=None, beta=0.1, **walk),
    ]:
        assert 0 < value < math.inf


def problems():
    problem = gallery.get("fair-walk", k=4)
    assert "fair-walk" in gallery.names() and isinstance(problem, gallery.Problem)
    assert isinstance(problem.event, rarely.Hitting) and problem.exact == 0.2
    result = problem.solve(rtol=0.1, seed=1)
    near(result.probability, result.probability * result.relative_error, problem.exact)


def command(line, code=0):
    before, sys.argv = sys.argv, ["rarely", *line.split()]
    with redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("rarely", run_name="__main__")
        except SystemExit as stop:
            assert (stop.code or 0) == code, (line, stop.code)
        finally:
            sys.argv = before
    return printed.getvalue()


def command_line():
    # `--json` keeps standard output for itself until the process ends, so it is given a process.
    Path("study.py").write_text(STUDY)
    line = "run study.py --rtol 0.1 --max-seconds 3600 --max-calls 1000000 --seed 1 --paths 3 --workers 1"
    words = [sys.executable, "-m", "rarely", *f"{line} --checkpoint run --out run.nc --json".split()]
    told = json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True, timeout=600).stdout)
    keys = "probability log10 relative_error interval log10_interval reliable warnings event method mode runs"
    assert set(told) >= {*keys.split(), "calls", "seconds", "seed", "duration", "importance", "paths"}
    assert set(told["duration"]) >= {"value", "error", "interval"}
    assert set(told["paths"][0]) >= {"weight", "times", "scores", "states"}
    near(told["probability"], told["probability"] * told["relative_error"], 1 / 15)
    assert f"{told['probability']:.4g}" in command("show run.nc")
    command("report run.nc --out page.html --title Ruin")
    assert "Ruin" in Path("page.html").read_text("utf-8")
    assert command("plan 1e-9 1e8 --thresholds 9") == command(
        "plan --probability 1e-9 --budget 1e8 --thresholds 9"
    )
    assert "fair-walk" in command("demo") and "exact" in command("demo fair-walk --runs 3 --seed 1")
    assert rarely.__version__ in command("--version") and "--rtol" in command("run --help")
    command("run absent.py", code=1)
    command("run study.py --no-such-flag", code=2)
    command("run study.py --max-calls 10", code=3)


def scheduler():
    from dask.distributed import LocalCluster

    Path("study.py").write_text(STUDY)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        command(f"run study.py --runs 3 --seed 1 --out dask.nc --scheduler {cluster.scheduler_address}")
    result = rarely.load("dask.nc")
    near(result.probability, result.probability * result.relative_error, 1 / 15)


PARTS = [models_and_events, executables, methods, questions, results, faults, formulas]
PARTS += [problems, command_line, scheduler]

if __name__ == "__main__":
    for part in PARTS:
        part()

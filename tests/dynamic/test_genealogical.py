"""Del Moral and Garnier's results: variances, stitched densities, and how the event happens."""

import math

import numpy as np
import pytest
from dynamic.cases import (
    assert_mean_is,
    climb_or_die,
    every_mode,
    gaussian_walk,
    modes,
    peak_memory,
    quietly,
    same_bits,
    sharply,
)
from scipy import stats
from statistics_help import assert_close, assert_coverage, assert_mean, assert_right
from tiers import slow, validation

import rarely
from rarely import Endpoint, Genealogical, ModelError, MonteCarlo, gallery, theory
from rarely.smc.resampling import SCHEMES

WALK = gallery.get("gaussian-walk")
END = stats.norm(0, math.sqrt(15))


def walk_to(threshold):
    return gallery.get("gaussian-walk", threshold=threshold).event


# Further out, the weights under beta are so skewed that a few hundred runs cannot measure their variance.
AT = 10.0
BEST = [
    {"alpha": theory.best_alpha(AT, 15, target="density")},
    {"beta": theory.best_beta(AT, 15, target="density")},
]


@pytest.mark.validation
def test_the_spread_of_the_density_follows_the_paper_and_alpha_beats_beta():
    runs, width, measured, expected = 1000, 0.02, [], []
    in_bin = Endpoint(WALK.event.model, lambda x: abs(x - AT), below=width / 2, time=15, guide=lambda x, t: x)
    for tilt in BEST:
        densities = quietly(in_bin, Genealogical(20_000, **tilt), runs=runs).runs / width
        squares = (densities / END.pdf(AT) - 1) ** 2
        measured.append(squares.mean())
        expected.append(theory.walk_density_variance(AT, 15, **tilt, particles=20_000, width=width))
        assert_mean(squares, expected[-1], resolves=0.35)
    gain = expected[1] / expected[0]
    assert gain > 2.5
    assert_close(measured[1] / measured[0], gain * math.sqrt(4 / runs), gain, resolves=0.35)


@pytest.mark.validation
@pytest.mark.parametrize("tilt", BEST, ids=["alpha", "beta"])
def test_their_own_estimator_of_the_variance_in_a_narrow_bin(tilt):
    results = (quietly(walk_to(AT), Genealogical(20_000, **tilt), runs=1, seed=seed) for seed in range(80))
    curves = [result.density([AT - 0.25, AT + 0.25], variance="narrow-bin") for result in results]
    variances = [(curve.relative_error * curve.values)[0] ** 2 / END.pdf(AT) ** 2 for curve in curves]
    assert_mean(
        variances, theory.walk_density_variance(AT, 15, **tilt, particles=20_000, width=0.5), resolves=0.2
    )


@pytest.mark.slow
def test_the_stitched_density_is_right_from_the_centre_down_to_1e_minus_12():
    results = [quietly(walk_to(1.0), MonteCarlo(200_000), runs=1)]
    for seed, threshold in enumerate([9.0, 15.0, 21.0, 27.0], start=2):
        results.append(quietly(walk_to(threshold), Genealogical(20_000, threshold / 15), runs=100, seed=seed))
    edges = np.arange(0.0, 29.0)
    exact = -np.diff(END.sf(edges))
    assert exact[-1] < 1.5e-12
    whole = rarely.combine(results)
    assert whole.density(edges).values == pytest.approx(exact, rel=0.15, abs=0)
    assert whole.tail(edges).values == pytest.approx(END.sf(edges), rel=0.15, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "resampling", [one if one in ("multinomial", "systematic") else validation(one) for one in SCHEMES]
)
def test_the_interval_of_a_single_run_holds(resampling):
    event, method = walk_to(15.0), Genealogical(3000, alpha=1.0, resampling=resampling)
    held = np.zeros(2)
    for seed in range(300):
        result = quietly(event, method, runs=1, seed=seed)
        (low, high), tail = result.interval(), result.tail(17.0)
        held += low <= END.sf(15) <= high, tail.low[0] <= END.sf(17) <= tail.high[0]
    for count in held:
        assert_coverage(count, 300, low=0.94, high=0.98)


@pytest.mark.validation
def test_the_mean_path_to_the_event_is_a_straight_line():
    result = quietly(WALK.event, Genealogical(20_000, alpha=25 / 15), runs=40, paths=3000)
    assert_mean_is(result.expect(lambda path: path.states[[3, 8, 15]]), 25.57415 * np.array([3, 8, 15]) / 15)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("low", "alpha", "means"), [(6.1, 4.0, [1.72, 3.36, 5.02]), (7.0, 6.0, [1.92, 3.80, 5.67])]
)
def test_the_delay_grows_along_the_fibre_as_in_their_figure_5(low, alpha, means):
    event = gallery.get("pmd", threshold=low).event
    result = quietly(event, Genealogical(20_000, alpha), runs=10, paths=2000)
    delays = result.expect(lambda path: path.scores[[4, 8, 12]], final=(low, low + 0.18))
    for value, error, mean in zip(delays.value, delays.error, means, strict=True):
        assert_close(value, math.hypot(error, 0.02), mean)  # the reference is itself simulated


@pytest.mark.slow
def test_the_tail_of_the_fibre_falls_below_the_maxwellian():
    event = gallery.get("pmd", threshold=7).event
    tail = quietly(event, Genealogical(20_000, alpha=6.0), runs=4).tail([6.9, 7.05, 7.2])
    shares = tail.high / theory.maxwellian_tail(tail.at, rms=0.5 * math.sqrt(15))
    assert 1 > shares[0] > shares[1] > shares[2]


@every_mode
def test_a_potential_or_a_schedule_can_restate_alpha(mode):
    event = Endpoint(gaussian_walk(mode), above=4.0, time=4)
    plain = quietly(event, Genealogical(300, alpha=0.5), runs=1)
    for options in {"alpha": [0.5] * 4}, {"alpha": lambda t: 0.5}:
        assert same_bits(quietly(event, Genealogical(300, **options), runs=1), plain)
    own = Genealogical(300, potential=lambda x, t, last: (0.5 * (x - last), x))
    assert quietly(event, own, runs=1).probability == pytest.approx(plain.probability, rel=1e-6, abs=0)


@modes(python=slow)
def test_a_potential_may_kill_particles_that_cannot_reach_the_event(mode):
    coins = Endpoint(climb_or_die(0.5, mode), above=6, time=6)
    with np.errstate(divide="ignore"):
        method = Genealogical(2000, potential=lambda x, t, memory: (np.log(1.0 * (x == t)), memory))
        assert_right(sharply(coins, method), 0.5**6)


@every_mode
def test_a_potential_that_fails_is_named(mode):
    event = Endpoint(gaussian_walk(mode), above=4.0, time=4)
    with pytest.raises(ModelError, match=r"potential failed for the state .* at time 0: .*NaN"):
        quietly(event, Genealogical(10, potential=lambda x, t, memory: (x * np.nan, memory)))


@pytest.mark.slow
def test_memory_grows_with_the_steps_only_for_the_lines_that_survive():
    def peak(steps, paths):
        event = gallery.get("gaussian-walk", threshold=0.5 * steps, steps=steps).event
        return peak_memory(event, Genealogical(2000, alpha=0.5), paths=paths)

    assert peak(2000, paths=0) < 1.2 * peak(20, paths=0)
    assert peak(2000, paths=10) < 2 * peak(200, paths=10)

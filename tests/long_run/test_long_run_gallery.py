import pytest
from statistics_help import assert_close, assert_right

import rarely
from rarely import gallery, theory


def test_the_answers_are_the_published_ones():
    assert gallery.get("mm1k-full").exact == pytest.approx(4.656613e-10, rel=1e-6, abs=0)
    assert gallery.get("ball-exit").exact == pytest.approx(3.287681e6, rel=1e-6)


@pytest.mark.slow
def test_mm1k_full():
    problem = gallery.get("mm1k-full")
    result = problem.solve(rtol=0.04, seed=1)
    assert result.reliable
    assert_right(result, problem.exact)


@pytest.mark.validation
def test_ball_exit():
    problem = gallery.get("ball-exit")
    found = problem.solve(rtol=0.045, seed=2)
    assert found.reliable
    assert_close(found.value, found.error, problem.exact)


@pytest.mark.validation
def test_kramers_when_hot_agrees_with_whole_paths():
    problem = gallery.get("kramers", temperature=0.05)
    plain = problem.solve(method=rarely.MonteCarlo(1000), rtol=0.04, seed=3)
    split = problem.solve(method=rarely.AdaptiveSplitting(1000), rtol=0.025, seed=4)
    assert_close(split.value, (split.error**2 + plain.error**2) ** 0.5, plain.value)


@pytest.mark.validation
def test_kramers_when_cold_agrees_with_his_rate():
    rate = theory.kramers_rate(0.25, temperature=0.0125, friction=1, well_curvature=2, barrier_curvature=1)
    found = gallery.get("kramers").solve(rtol=0.1, seed=5)
    assert found.reliable
    assert_close(found.value, found.error, 1 / rate, resolves=0.22)

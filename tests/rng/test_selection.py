import itertools
from collections import Counter

import numpy as np
import pytest
from rng.drawing import assert_counts, draw, run

pytestmark = pytest.mark.slow

P = np.array([0.0, 0.2, 0.5, 0.3, 0.0])


def assert_rows(rows, probabilities):
    seen = Counter(map(tuple, rows))
    assert set(seen) <= set(probabilities)
    assert_counts([seen[row] for row in probabilities], list(probabilities.values()))


@pytest.mark.parametrize(
    ("call", "probabilities"),
    [
        ("choice(3)", [1, 1, 1, 0, 0]),
        ("choice(5, p=a)", P),
        ("choice((4, 1), p=[0.25, 0.75])", [0, 3, 0, 0, 1]),
        ("choice([3, 2], p=(0.25, 0.75))", [0, 0, 3, 1, 0]),
    ],
)
def test_one_choice(call, probabilities):
    assert_counts(np.bincount(draw(call, P), minlength=5), probabilities)


@pytest.mark.validation
def test_many_choices_of_rows():
    rows = run("rng.choice(a, (n, 2), p=b)", np.arange(10).reshape(5, 2), P, n=50_000)
    assert rows.shape == (50_000, 2, 2) and (rows[..., 1] == rows[..., 0] + 1).all()
    assert_rows(rows[..., 0] // 2, {(i, j): P[i] * P[j] for i in range(5) for j in range(5)})


@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("count", [3, 9])
def test_even_choices_with_and_without_replacement(count, replace):
    pairs = itertools.product(range(count), repeat=2) if replace else itertools.permutations(range(count), 2)
    rows = run("[rng.choice(a, 2, replace=b) for _ in range(n)]", count, replace, n=20_000)
    assert_rows(rows, dict.fromkeys(pairs, 1))


WEIGHTED = "[rng.choice(a, b, False, c) for _ in range(n)]"


def test_weighted_choices_without_replacement():
    exact = {(i, j): P[i] * P[j] / (1 - P[i]) for i, j in itertools.permutations(range(5), 2)}
    assert_rows(run(WEIGHTED, 5, 2, P, n=20_000), exact)


@pytest.mark.parametrize(
    ("count", "size", "p", "message"),
    [
        (0, 1, P, "something to choose"),
        (4, 1, P, "one p for each"),
        (5, 6, P, "more items than a has"),
        (5, 4, P, "more items than have p > 0"),
        (5, 1, P * 1.001, "sum to 1"),
        (2, 1, np.array([1.5, -0.5]), "p >= 0"),
        (2, 1, np.array([1, np.nan]), "p >= 0"),
    ],
)
def test_impossible_choices_are_refused(count, size, p, message):
    with pytest.raises(ValueError, match=message):
        run(WEIGHTED, count, size, p, n=1)


def test_every_permutation_is_as_likely():
    rows = run("[rng.permutation(4) for _ in range(n)]", n=20_000)
    assert_rows(rows, dict.fromkeys(itertools.permutations(range(4)), 1))


def test_shuffle_moves_whole_rows_in_place_and_permutation_copies():
    table = np.arange(40).reshape(20, 2)
    shuffled, kept = table.copy(), table.copy()
    _, permuted = run("(rng.shuffle(a), rng.permutation(b))", shuffled, kept)
    assert np.array_equal(kept, table)
    for result in shuffled, permuted:
        assert sorted(result.tolist()) == table.tolist() != result.tolist()

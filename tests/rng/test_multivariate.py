import numpy as np
import pytest
from rng.drawing import assert_distribution, run
from scipy import stats

pytestmark = pytest.mark.slow

N = 200_000
NORMAL = "rng.multivariate_normal(a, b, n)"


@pytest.mark.parametrize(
    "cov",
    [
        [[2.0, 1.0, -0.5], [1.0, 3.0, 0.2], [-0.5, 0.2, 1.0]],
        np.outer([0.1, 0.7, -0.3], [0.1, 0.7, -0.3]),
        [[1e20, 0.5, 0.0], [0.5, 1e-20, 0.0], [0.0, 0.0, 0.0]],
    ],
    ids=["full", "singular", "mixed units"],
)
def test_every_projection_of_a_multivariate_normal_is_normal(cov):
    mean, cov = np.array([1.0, 0.0, -2.0]), np.array(cov)
    given = cov.copy()
    samples = run(NORMAL, mean, given, n=N)
    assert np.array_equal(given, cov)
    for w in np.array([[1, 0, 0], [0, 1, 0], [1, 1, 1], [1, -2, 1], [1e-10, 1e10, 0]]):
        assert_distribution(samples @ w, stats.norm(mean @ w, np.sqrt(w @ cov @ w)))


@pytest.mark.parametrize(
    "cov", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, -1]], [[1, 0], [0, np.nan]], np.eye(3)]
)
def test_a_bad_covariance_is_refused(cov):
    with pytest.raises(ValueError, match="cov"):
        run(NORMAL, np.zeros(2), np.array(cov, float), n=1)


def test_one_vector_from_lists():
    vector = run("rng.multivariate_normal([0, 5], [[1, 1], [1, 1]])")
    assert vector.shape == (2,) and vector[1] - vector[0] == pytest.approx(5)


def test_dirichlet_has_beta_margins():
    alpha = np.array([0.3, 2.0, 5.0, 0.0])
    samples = run("rng.dirichlet(a, n)", alpha, n=N)
    np.testing.assert_allclose(samples[:, :3].sum(axis=1), 1)
    for column, shape in zip(samples.T[:3], alpha[:3], strict=True):
        assert_distribution(column, stats.beta(shape, alpha.sum() - shape))
    for bad in [1.0, -1.0], [0.0, 0.0], [1.0, np.nan]:
        with pytest.raises(ValueError, match="alpha"):
            run("rng.dirichlet(a, n)", np.array(bad), n=1)


def test_multinomial_has_binomial_margins():
    pvals = np.array([0.1, 0.6, 0.3, 0.0])
    samples = run("rng.multinomial(a, b, n)", 50, pvals, n=N)
    assert (samples[:, :3].sum(axis=1) == 50).all() and not samples[:, 3].any()
    for column, p in zip(samples.T[:3], pvals[:3], strict=True):
        assert_distribution(column, stats.binom(50, p))
    for trials, bad in (-1, pvals), (5, -pvals), (5, 1.1 * pvals):
        with pytest.raises(ValueError, match="multinomial"):
            run("rng.multinomial(a, b, n)", trials, bad, n=1)

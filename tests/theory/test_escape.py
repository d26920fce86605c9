import numpy as np
import pytest
from scipy import integrate, sparse
from scipy.sparse.linalg import spsolve

from rarely import theory


def passage_time(potential, x, temperature):
    """Exact, for dX = -H' dt + sqrt(2 T) dW from the reflecting x[0] to x[-1]."""
    mass = integrate.cumulative_trapezoid(np.exp(-potential / temperature), x, initial=0)
    return np.trapezoid(np.exp(potential / temperature) * mass, x) / temperature


def test_exit_time_from_an_interval():
    x = np.linspace(0, 2, 20_001)
    approximate = theory.exit_time(6, noise=0.4, slope=6, well_curvatures=[3], exits=2)
    assert approximate == pytest.approx(passage_time(1.5 * x**2, x, 0.08), rel=0.01)


def test_exit_time_from_a_disc_needs_the_curvature_along_the_circle():
    """Against a finite-volume solution on a quarter of the disc, for H = (x^2 + 2 y^2) / 2."""
    rings, sectors, temperature = 400, 40, 1 / 36
    dr, da = 1 / (rings + 0.5), np.pi / 2 / sectors
    r, a = np.meshgrid((np.arange(rings) + 0.5) * dr, (np.arange(sectors) + 0.5) * da, indexing="ij")

    def mass(r, a):
        return (r * np.exp(-(r**2) * (1 + np.sin(a) ** 2) / (2 * temperature))).ravel()

    def flow(size):
        return sparse.eye(size, k=1) - sparse.eye(size)

    radial, angular = (
        sparse.kron(flow(rings), sparse.eye(sectors)),
        sparse.kron(sparse.eye(rings), flow(sectors)),
    )
    around = mass(r, a + da / 2) * ((a + da < np.pi / 2) / (r * da) ** 2).ravel()
    generator = radial.T @ sparse.diags(mass(r + dr / 2, a) / dr**2) @ radial
    generator += angular.T @ sparse.diags(around) @ angular
    exact = spsolve(temperature * generator.tocsc(), mass(r, a))[0]
    approximate = theory.exit_time(
        0.5, noise=np.sqrt(2 * temperature), slope=1, well_curvatures=[1, 2], exit_curvatures=[2 - 1], exits=2
    )
    assert approximate == pytest.approx(exact, rel=2 * temperature / 0.5)


def test_kramers_rate_at_strong_and_weak_friction():
    def rate(friction):
        return theory.kramers_rate(
            0.25, temperature=0.005, friction=friction, well_curvature=2, barrier_curvature=1
        )

    x = np.linspace(-1.5, 1, 20_001)
    assert 1 / rate(100) == pytest.approx(100 * passage_time(x**4 / 4 - x**2 / 2, x, 0.005), rel=0.01)
    transition_state_rate = np.sqrt(2) / (2 * np.pi) * np.exp(-50)
    assert rate(1) / transition_state_rate == pytest.approx(np.linalg.eigvals([[0, 1], [1, -1]]).max())


def test_curvatures_must_fit_the_dimension():
    with pytest.raises(ValueError, match="one fewer"):
        theory.exit_time(1, noise=1, slope=1, well_curvatures=[1, 2])

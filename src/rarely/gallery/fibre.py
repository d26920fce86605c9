"""A light pulse that spreads in a fibre with random birefringence (Garnier 2013).

The two polarisations u and v obey coupled nonlinear Schrödinger equations,

    i u_z + i (delay / 2) u_t + (dispersion / 2) u_tt + nonlinearity (|u|^2 + 2/3 |v|^2) u = 0,

and the same for v with the opposite delay. The axes are drawn afresh for each section of unit length, and
one symmetric split step crosses it: half the Kerr effect, the linear terms in Fourier space, and the
other half. The state is the complex field, one row a polarisation.
"""

import numpy as np
from numpy.random import Generator

import rarely
from rarely import checks
from rarely.gallery.problem import Problem

_SECTIONS, _POINTS, _SPACING = 15, 64, 0.5
_TIMES = _SPACING * (np.arange(_POINTS) - _POINTS // 2)
_FREQUENCIES = 2 * np.pi * np.fft.fftfreq(_POINTS, _SPACING)
# Numba has no FFT, and on so short a grid a product with its matrix is as quick.
_FOURIER = np.fft.fft(np.eye(_POINTS))
_INVERSE = np.fft.ifft(np.eye(_POINTS))


def fibre_pulse(
    threshold: float = 3.25, delay: float = 0.5, dispersion: float = 0.2, nonlinearity: float = 0.05
) -> Problem:
    """The pulse starts as a Gaussian of rms width sqrt(2), in which dispersion and Kerr effect balance."""
    walk_off = checks.number("delay", delay) / 2 * np.outer([1, -1], _FREQUENCIES)
    propagator = np.exp(-1j * (walk_off + checks.number("dispersion", dispersion) / 2 * _FREQUENCIES**2))
    half = checks.number("nonlinearity", nonlinearity) / 2

    def section(field: np.ndarray, t: float, rng: Generator) -> np.ndarray:
        _turn_axes(field, rng)
        _kerr(field, half)
        field = ((field @ _FOURIER) * propagator) @ _INVERSE
        _kerr(field, half)
        return field

    model = rarely.Markov(section, start=np.outer([1 + 0j, 0], np.exp(-(_TIMES**2) / 8)))
    return Problem(
        summary=f"A pulse in a nonlinear fibre spreads to an rms width of {threshold:g} or more",
        source="after Garnier (2013)",
        event=rarely.Endpoint(model, rms_width, above=threshold, time=_SECTIONS),
    )


def rms_width(field: np.ndarray) -> float:
    """About the time at which the pulse is due."""
    energy = moment = 0.0
    for i in range(_POINTS):
        power = _power(field[0, i]) + _power(field[1, i])
        energy += power
        moment += power * _TIMES[i] ** 2
    return np.sqrt(moment / energy)


def _turn_axes(field: np.ndarray, rng: Generator) -> None:
    """A rotation that is uniform on the Poincaré sphere."""
    a = complex(rng.standard_normal(), rng.standard_normal())
    b = complex(rng.standard_normal(), rng.standard_normal())
    scale = 1 / np.sqrt(_power(a) + _power(b))
    for i in range(_POINTS):
        u, v = scale * field[0, i], scale * field[1, i]
        field[0, i], field[1, i] = a * u + b * v, a.conjugate() * v - b.conjugate() * u


def _kerr(field: np.ndarray, strength: float) -> None:
    for i in range(_POINTS):
        first, second = _power(field[0, i]), _power(field[1, i])
        field[0, i] *= np.exp(1j * strength * (first + 2 / 3 * second))
        field[1, i] *= np.exp(1j * strength * (second + 2 / 3 * first))


def _power(amplitude: complex) -> float:
    return amplitude.real**2 + amplitude.imag**2


PROBLEMS = [fibre_pulse]

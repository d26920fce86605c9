"""Being past a threshold at a given time: Gaussian walks, and polarisation-mode dispersion in a fibre.

A fibre is a row of birefringent sections. Each turns the dispersion vector about its own axis and then
lengthens it along that axis. The length of the vector is the differential group delay.
"""

import math

from numpy.random import Generator

import rarely
from rarely.gallery import answers
from rarely.gallery.problem import Problem, within_range

Vector = tuple[float, float, float]

_GENEALOGIES = "Del Moral and Garnier (2005)"
_SECTIONS, _SECTION_DELAY = 15, 0.5
_NO_DELAY = (0.0, 0.0, 0.0)
# From importance sampling with 1e7 fibres, each axis drawn towards the dispersion vector.
_SIMULATED_TAIL = {4.0: 6.50e-3, 6.5: 3.21e-7, 7.0: 5.51e-9}


def gaussian_walk(threshold: float = 25.0, steps: int = 15) -> Problem:
    def step(x: float, t: float, rng: Generator) -> float:
        return x + rng.standard_normal()

    within_range("steps", steps, over=0, whole=True)
    event = rarely.Endpoint(rarely.Markov(step, start=0.0), above=threshold, time=steps)
    return Problem(
        summary=f"A Gaussian walk ends its {steps:g} steps at {threshold:g} or more",
        source=_GENEALOGIES,
        event=event,
        exact_log10=answers.normal_tail_log10(threshold / math.sqrt(steps)),
    )


def deep_walk() -> Problem:
    """Its probability is too small for a float."""
    return gaussian_walk(threshold=800.0, steps=400)


def reverting_walk(threshold: float = 14.0, steps: int = 50) -> Problem:
    """The walk forgets, so selection pays only near the end: no constant `alpha` works."""

    def step(x: float, t: float, rng: Generator) -> float:
        return 0.9 * x + rng.standard_normal()

    within_range("steps", steps, over=0, whole=True)
    event = rarely.Endpoint(rarely.Markov(step, start=0.0), above=threshold, time=steps)
    return Problem(
        summary=f"A walk that is pulled back to 0 ends its {steps:g} steps at {threshold:g} or more",
        source="a first-order autoregression",
        event=event,
        exact_log10=answers.normal_tail_log10(threshold / math.sqrt((1 - 0.9 ** (2 * steps)) / (1 - 0.9**2))),
    )


def pmd(threshold: float = 6.5) -> Problem:
    def section(r: Vector, t: float, rng: Generator) -> Vector:
        along = rng.uniform(-1.0, 1.0)
        across = math.copysign(math.sqrt(1 - along * along), rng.random() - 0.5)
        return _concatenated(r, (along, across, 0.0), _random_turn(rng), _SECTION_DELAY)

    event = rarely.Endpoint(rarely.Markov(section, start=_NO_DELAY), delay, above=threshold, time=_SECTIONS)
    return Problem(
        summary=f"A fibre of {_SECTIONS} random sections delays one polarisation by {threshold:g} or more",
        source=f"{_GENEALOGIES}, equation 5.5",
        event=event,
        exact=_SIMULATED_TAIL.get(threshold),
        exact_error=0.01,
    )


def pmd_isotropic(threshold: float = 6.5) -> Problem:
    def section(r: Vector, t: float, rng: Generator) -> Vector:
        return _concatenated(r, _random_axis(rng)[0], _random_turn(rng), _SECTION_DELAY)

    within_range("threshold", threshold, over=0)
    return Problem(
        summary=f"A fibre whose axes are uniform on the sphere has a delay of {threshold:g} or more",
        source=f"after {_GENEALOGIES}",
        event=rarely.Endpoint(
            rarely.Markov(section, start=_NO_DELAY), delay, above=threshold, time=_SECTIONS
        ),
        exact=answers.random_flight_tail(threshold / _SECTION_DELAY, _SECTIONS),
    )


def pmd_white_noise(threshold: float = 7.0, sections: int = 20) -> Problem:
    """The Stratonovich equation dr = dW x r + dW, solved exactly for W linear over each section.

    The delay then has its exact law for any number of sections, which Euler's scheme is far from giving.
    """
    within_range("threshold", threshold, over=0)
    within_range("sections", sections, over=0, whole=True)
    spread = math.sqrt(1 / sections)

    def section(r: Vector, t: float, rng: Generator) -> Vector:
        axis, length = _random_axis(rng)
        angle = spread * length
        return _concatenated(r, axis, (math.cos(angle), math.sin(angle)), angle)

    model = rarely.Markov(section, start=_NO_DELAY, dt=1 / sections)
    return Problem(
        summary=f"A fibre whose birefringence is white noise has a delay of {threshold:g} or more",
        source=f"{_GENEALOGIES}, equations 5.2 to 5.4",
        event=rarely.Endpoint(model, delay, above=threshold, time=1.0),
        exact=answers.maxwell_tail(threshold),
    )


def delay(r: Vector) -> float:
    return math.sqrt(r[0] * r[0] + r[1] * r[1] + r[2] * r[2])


def _concatenated(r: Vector, axis: Vector, turn: tuple[float, float], length: float) -> Vector:
    """Turn `r` about the axis (Rodrigues' formula), and add a section of this length."""
    (x, y, z), (a, b, c), (cosine, sine) = r, axis, turn
    along = (a * x + b * y + c * z) * (1 - cosine) + length
    return (
        cosine * x + sine * (b * z - c * y) + along * a,
        cosine * y + sine * (c * x - a * z) + along * b,
        cosine * z + sine * (a * y - b * x) + along * c,
    )


def _random_turn(rng: Generator) -> tuple[float, float]:
    """The cosine and the sine of a uniform angle."""
    x, y = rng.standard_normal(), rng.standard_normal()
    scale = 1 / math.sqrt(x * x + y * y)
    return scale * x, scale * y


def _random_axis(rng: Generator) -> tuple[Vector, float]:
    """The direction and the length of three standard normals."""
    x, y, z = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
    length = delay((x, y, z))
    return (x / length, y / length, z / length), length


PROBLEMS = [gaussian_walk, deep_walk, reverting_walk, pmd, pmd_isotropic, pmd_white_noise]

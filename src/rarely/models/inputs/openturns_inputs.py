"""An OpenTURNS distribution as inputs: its marginals, its copula, and the names in its description.

Its own transform to normal space goes through uniforms, which lose the far tails. So the usual copulas are
worked out in `copulas`, and only the others are asked for their conditional quantiles.
"""

import re
from typing import Any

import numpy as np
from scipy import special

from rarely.models.inputs import copulas
from rarely.models.inputs.names import Names, checked_names
from rarely.models.inputs.optional import implementation
from rarely.models.inputs.spaces import Dependent, Independent, NormalSpace, check_dimension

_TRUSTED = 6.5  # a normal score: a tail of 4e-11, of which OpenTURNS keeps three or four digits
_LEAST = 1e-12  # OpenTURNS rounds a smaller tail to nothing
_AT_THE_EDGE = 4.0  # a normal score past which a smooth density is that of the edge
# Their densities are smooth up to the edges and corners of the square.
_SMOOTH = ("AliMikhailHaqCopula", "FarlieGumbelMorgensternCopula", "FrankCopula", "PlackettCopula")


def space_of_openturns(name: str, given: Any) -> NormalSpace:
    joint = implementation(name, given)
    check_dimension(name, size := joint.getDimension())
    laws = [joint] if size == 1 else [joint.getMarginal(place) for place in range(size)]
    marginals = Independent(name, laws, _names(name, joint))
    copula = _copula(name, joint)
    return marginals if type(copula) is copulas.Copula else Dependent(marginals, copula)


def description_of(distribution: Any) -> tuple[object, ...]:
    """What tells two distributions apart. Their printed forms have only six digits."""
    law = implementation("a distribution", distribution)
    try:
        parameters = list(law.getParameter())
    except RuntimeError:  # it has none
        parameters = []
    # One that is written in Python may show nothing of itself, but for what it computes.
    marginals = (law.getMarginal(place) for place in range(law.getDimension()))
    deciles = [f"{one.computeQuantile(level)[0]:.9g}" for one in marginals for level in (0.1, 0.9)]
    return law.getClassName(), str(law), parameters, deciles


def _names(name: str, joint: Any) -> Names | None:
    """Not those that OpenTURNS makes up, such as X0."""
    names = list(joint.getDescription())
    are_made_up = all(re.fullmatch(r"(X|v|marginal |)\d*", one.strip()) for one in names)
    if are_made_up or len(set(names)) != joint.getDimension() or not all(map(str.strip, names)):
        return None
    return checked_names(name, names)


def _copula(name: str, given: Any) -> copulas.Copula:
    joint = implementation(name, given)
    if (size := joint.getDimension()) == 1 or joint.hasIndependentCopula():
        return copulas.Copula()
    match joint.getClassName():
        case "BlockIndependentCopula":
            return _blocks(name, joint.getCopulaCollection())
        case "BlockIndependentDistribution":
            return _blocks(name, joint.getDistributionCollection())
        case "NormalCopula":
            return copulas.Normal(np.array(joint.getShapeMatrix()))
        case "StudentCopula" | "Student":
            return copulas.Student(np.array(joint.getR()), joint.getNu())
        case "ClaytonCopula" if joint.getTheta() > 0:
            return copulas.Clayton(joint.getTheta())
        case "GumbelCopula":
            return copulas.Gumbel(joint.getTheta())
        case "MarshallOlkinCopula":
            return copulas.MarshallOlkin(joint.getAlpha(), joint.getBeta())
        case "MinCopula":
            return copulas.Comonotone()
        case "JointDistribution" | "ComposedDistribution":
            return _copula(name, joint.getCore() if hasattr(joint, "getCore") else joint.getCopula())
    if not joint.isContinuous():
        raise ValueError(
            f"{name} has no continuous copula to map standard normals by, being a {joint.getClassName()}: "
            "give it as a Sampler"
        )
    return _Asked(name, joint, size) if joint.isCopula() else _copula(name, joint.getCopula())


def _blocks(name: str, parts: Any) -> copulas.Blocks:
    return copulas.Blocks([_copula(name, part) for part in parts], [part.getDimension() for part in parts])


class _Asked(copulas.Copula):
    """Past `_TRUSTED`, the density is taken to stay as it is there, and so a tail is in proportion to z's.

    Where the density is not smooth, an input that has followed another that far goes on following it.
    """

    def __init__(self, name: str, copula: Any, size: int) -> None:
        self._copula, self._is_smooth = copula, copula.getClassName() in _SMOOTH
        try:
            corners = self.scores(_TRUSTED * np.resize([1.0, 1, 1, -1, -1, 1, -1, -1], (4, size)))
        except (RuntimeError, TypeError) as error:
            raise ValueError(
                f"OpenTURNS cannot give the conditional quantiles of the copula of {name} ({error}): "
                "give it as a Sampler"
            ) from error
        self._is_smooth &= bool(special.ndtr(-np.abs(corners).max()) > 2 * _LEAST)

    def scores(self, z: np.ndarray) -> np.ndarray:
        y = z.copy()
        for k in range(1, z.shape[1] if len(z) else 0):
            y[:, k] = _continued(self._copula.computeConditionalQuantile, z[:, k], y[:, :k])
            if not self._is_smooth:
                leader = y[np.arange(len(y)), np.abs(y[:, :k]).argmax(axis=1)]
                y[:, k] = _moved_out(y[:, k], leader * (np.sign(leader) * y[:, k] > _AT_THE_EDGE))
        return y

    def normals(self, y: np.ndarray) -> np.ndarray:
        z = y.copy()
        for k in range(1, y.shape[1] if len(y) else 0):
            z[:, k] = _continued(self._copula.computeConditionalCDF, y[:, k], y[:, :k])
        return z

    def log_densities(self, y: np.ndarray) -> np.ndarray:
        return np.ravel(self._copula.computeLogPDF(_uniforms(y)))

    def beyond(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self._is_smooth:
            return ((np.abs(z) > _TRUSTED) & (np.abs(y) < _AT_THE_EDGE)).any(axis=1)
        return (np.maximum(np.abs(z), np.abs(y)) > _TRUSTED).any(axis=1)


def _uniforms(y: np.ndarray) -> np.ndarray:
    return special.ndtr(np.clip(y, -_TRUSTED, _TRUSTED))


def _continued(conditional: Any, given: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A map between uniforms, as one between normal scores."""
    answer = np.clip(np.ravel(conditional(_uniforms(given), _uniforms(earlier))), _LEAST, 1 - _LEAST)
    return _moved_out(special.ndtri(answer), given)


def _moved_out(scores: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Their tails shrink by as much as those of `given` are under that of `_TRUSTED`."""
    scores, far = scores.copy(), np.abs(given) > _TRUSTED
    side = np.sign(given[far])
    log_ratio = special.log_ndtr(-side * given[far]) - special.log_ndtr(-_TRUSTED)
    scores[far] = -side * special.ndtri_exp(special.log_ndtr(-side * scores[far]) + log_ratio)
    return scores

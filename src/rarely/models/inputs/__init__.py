"""The random inputs of a static event.

Wherever their law allows it, inputs are a function of independent standard normals z (an isoprobabilistic
transform), and particles live in that normal space: one kind of move then serves every law, in any units and
any dimension.

Begin with `spaces`, which has those functions. For one input, `laws` reads a distribution, `tails` integrates
those that SciPy is slow at, `quantiles` fits its quantile function, and `marginals` tabulates and applies it.
`copulas` ties inputs together, and `nataf` finds the copula of a `Joint`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from rarely import checks
from rarely.models.inputs.joint import Joint, in_order, space_of_joint
from rarely.models.inputs.names import listed
from rarely.models.inputs.openturns_inputs import space_of_openturns
from rarely.models.inputs.optional import is_openturns
from rarely.models.inputs.spaces import Correlated, Independent, NormalSpace, check_dimension, independent


@dataclass(frozen=True, eq=False)
class Sampler:
    """The inputs of a `Static` event, with a law of your own.

    Splitting must move a vector of inputs by Markov chain Monte Carlo, so it needs `log_density` or `kernel`.
    With neither, only plain Monte Carlo is left. In vectorized mode these two get one row a particle.

    Parameters
    ----------
    sample : callable
        `sample(rng)` draws one vector, in every mode.
    log_density : callable, optional
        `log_density(x)` is the log of the density, and -inf outside the support. It gives random-walk
        Metropolis moves. Only importance sampling needs it normalised.
    kernel : callable, optional
        `kernel(x, rng)` makes one step of a Markov chain that is reversible for the law.

    Examples
    --------
    A standard exponential is over 7 with probability 9.1e-4.

    >>> inputs = rarely.Sampler(
    ...     sample=lambda rng: rng.exponential(size=1),
    ...     log_density=lambda x: np.where(x[:, 0] > 0, -x[:, 0], -np.inf),
    ... )
    >>> event = rarely.Static(inputs, lambda x: x[:, 0], above=7.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(2000, keep=0.3), runs=2, seed=1)
    >>> 5e-4 < result.probability < 1.5e-3
    True
    """

    sample: Callable[..., Any]
    log_density: Callable[..., Any] | None = None
    kernel: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.function("sample", self.sample, "rng")
        if self.log_density is not None:
            checks.function("log_density", self.log_density, "x")
        if self.kernel is not None:
            checks.function("kernel", self.kernel, "x", "rng")

    def __repr__(self) -> str:
        given = ((name, function) for name, function in vars(self).items() if function is not None)
        named = (f"{name}={getattr(function, '__name__', function)}" for name, function in given)
        return f"Sampler({', '.join(named)})"


def can_move(inputs: NormalSpace | Sampler) -> bool:
    """Whether there is a Markov move that leaves the inputs' law unchanged, as splitting needs."""
    return isinstance(inputs, NormalSpace) or inputs.log_density is not None or inputs.kernel is not None


def space_of(name: str, inputs: Any) -> NormalSpace | Sampler:
    """Check any of the forms that inputs may take."""
    if isinstance(inputs, Sampler):
        return inputs
    if isinstance(inputs, Real):
        check_dimension(name, dimension := checks.count(name, inputs))
        return NormalSpace(dimension)
    if isinstance(inputs, Joint):
        return space_of_joint(inputs)
    if is_openturns(inputs):
        return space_of_openturns(name, inputs)
    kind = type(inputs).__name__
    if kind == "multivariate_normal_frozen":
        check_dimension(name, inputs.dim)
        return Correlated(name, inputs)
    if kind == "multivariate_normal_gen":
        raise TypeError(f"{name} is not frozen: call it, as in multivariate_normal(mean, cov)")
    if hasattr(inputs, "logcdf") and not kind.startswith("multi"):
        return Independent(name, [inputs])
    if isinstance(inputs, Iterable) and not isinstance(inputs, str | set):
        return independent(name, inputs)
    raise TypeError(
        f"{name} must be a dimension, a list or a dict of frozen scipy.stats distributions, a Joint, a "
        f"frozen multivariate_normal, an OpenTURNS distribution or a Sampler(sample, log_density, kernel), "
        f"not {inputs!r}"
    )


def proposal_space(proposal: Any, inputs: NormalSpace | Sampler) -> NormalSpace | Sampler:
    """Another law for these inputs. It may have their names in any order."""
    names = inputs.names if isinstance(inputs, NormalSpace) else None
    if isinstance(proposal, Mapping) and names is not None and set(proposal) == set(names):
        proposal = {name: proposal[name] for name in names}
    if isinstance(proposal, Joint) and names is not None:
        proposal = in_order(proposal, names)
    space = space_of("proposal", proposal)
    if isinstance(space, NormalSpace) and space.names not in (None, names):
        wanted = "have none" if names is None else f"are {listed(names)}"
        raise ValueError(f"proposal has the names {listed(space.names or ())}, where the inputs {wanted}")
    return space

"""Parameters, and the blocks that group them and say where each may lie.

A `Parameter` is one labelled number with its default prior. A `Block` holds the parameters of one
variable of the PyMC model, such as an outcome's coefficients or its cut points. Outcomes and
latents make blocks, and `ParameterSet` gathers them.

Every constraint is written in one way. Parameters get their values one after another, and
`Block.bounds` gives the interval of each, given the values so far: a cut point lies above the one
before it, for example. `transforms` derives everything else from those intervals.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from scipy.special import ndtri

from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.design.formulas.terms import Redundancy
from hcm_pymc.spec.prior import Prior

# The values of parameters, by label.
Values: TypeAlias = Mapping[str, Scalar]


class Derived(NamedTuple):
    """A function `of` the parameters of earlier blocks, and the `labels` that it reads."""

    of: Callable[[Values], Scalar]
    labels: Sequence[str]


# A sum of products of parameters: [(2.0, ("a", "b")), (1.0, ())] is 2 a b + 1. A factor is the
# label of a parameter, or a `Derived`.
Polynomial: TypeAlias = list[tuple[float, tuple[str | Derived, ...]]]

# The name that stands for the number 1 among those values, and among a likelihood's quantities.
ONE = "1"

# The prior sd of the effect of one sd of a lone predictor on an outcome; see `index_priors`.
PRIOR_WIDTH = 2.5
# The role of a name in ``parameters=``.
FORMULA_ROLE = "formula parameter"


class InIndex(NamedTuple):
    """How the rest of its index changes the default prior of a parameter; see `index_priors`.

    Attributes
    ----------
    width, location : float
        The factors on the prior's scale and on its mean.
    peers : sequence of sequences of str
        For each alternative, the labels of the terms that divide one prior variance among them.
        The alternative with the most counts.
    has_heavy_tails : bool or None
        Whether a normal prior becomes a Student's t. If None, it does where there are peers.
    """

    width: float
    peers: Sequence[Sequence[str]] = ()
    has_heavy_tails: bool | None = None
    location: float = 1.0


@dataclass(frozen=True)
class Parameter:
    """One labelled number of a model.

    Attributes
    ----------
    label : str
        Its name in every table, such as ``"mode_coef[cost]"``.
    role : str
        The kind of parameter, such as "coefficient", "loading" or "cut point".
    prior : Prior
        The default prior. It is that of ``(value - shift) / stretch``; see `Bounds`.
    described : str
        How the table of parameters words the default prior; ``{}`` stands for the distribution.
    scale : float
        A typical size. The unconstrained parameter is measured in this unit.
    latents : tuple of str
        The latents whose reflection (a change of sign) changes its sign. The error of a random
        coefficient is named here by the label of its sd.
    centre : Polynomial
        The value, given the other parameters, from which it is measured. For a constant, that is
        the value which keeps the index at its usual level when the predictors are at their means.
    other_latents : tuple of tuple of str
        The other products of latents that it multiplies, in other alternatives.
    gain : Derived, optional
        Its ratio to what it would be if the errors of its latents had variance 1. A skew shrinks
        that variance, and measuring a coefficient in its gain undoes the effect.
    follows : bool
        Whether its centre reads slopes that may come later in its block, so that it must get its
        value after them.
    redundancies : tuple of (str, Redundancy)
        The sets of terms, not identified together, that its term is in, each with its outcome.
    is_effect : bool
        Whether it is a random effect, such as that of one group. Its prior is then part of the
        model, so "ml" keeps it, and both "ml" and "map" integrate the parameter out.
    determined_by : Derived, optional
        Its value, if a constraint leaves it no freedom, as the last of entries that sum to zero.
    start : float
        How far from its centre it starts, unless a search has a better guess.
    needs : tuple of str
        The labels of sds without which it means nothing. It is fixed at 0 if one of them is, unless
        the analyst has tied it or given it a prior.
    in_index : InIndex, optional
        How `ParameterSet` changes `prior`, which until then takes no account of other terms.
    """

    label: str
    role: str
    prior: Prior
    described: str = "{}"
    scale: float = 1.0
    latents: tuple[str, ...] = ()
    centre: Polynomial = field(default_factory=list)
    other_latents: tuple[tuple[str, ...], ...] = ()
    gain: Derived | None = None
    follows: bool = False
    redundancies: tuple[tuple[str, Redundancy], ...] = ()
    is_effect: bool = False
    determined_by: Derived | None = None
    start: float = 0.0
    needs: tuple[str, ...] = ()
    in_index: InIndex | None = None

    @property
    def depends(self) -> list[str]:
        """The labels of the parameters that `centre`, `gain` and `determined_by` read."""
        factors = [x for _, factors in self.centre for x in factors]
        factors += [self.gain or "", self.determined_by or ""]
        return [y for x in factors if x for y in ([x] if isinstance(x, str) else x.labels)]


class Bounds(NamedTuple):
    """Where a parameter may lie and how it is measured, given the parameters before it.

    Attributes
    ----------
    lower, upper : Scalar or None
        The ends of its open interval. None is no bound.
    shift, stretch : Scalar
        The default prior is that of ``(value - shift) / stretch``. A parameter without bounds is
        also measured from `shift`.
    gain : Scalar or None
        The value of `Parameter.gain`, which multiplies both `stretch` and `Parameter.scale`.
    standardised : (Scalar, Scalar) or None
        A location and a scale that depend on hyperparameters. The value, or the log of its distance
        from its only bound, is then the location plus the scale times the unconstrained parameter.
    """

    lower: Scalar = None
    upper: Scalar = None
    shift: Scalar = 0.0
    stretch: Scalar = 1.0
    gain: Scalar = None
    standardised: tuple[Scalar, Scalar] | None = None


class Block:
    """The parameters of one PyMC variable. They have no bounds, unless a subclass gives them some.

    Parameters
    ----------
    variable : str
        The name of the variable, such as ``"mode_coef"``.
    coords : sequence or None
        The name of each entry along the variable's dimension. None makes it a scalar.
    parameters : list of Parameter
        One for each entry.
    """

    # The labels of earlier blocks that `bounds` reads, beside those in centres.
    depends: Sequence[str] = ()
    # Names beside `variable` that stand for several of its labels in fixed= and priors=.
    families: Mapping[str, list[str]] = {}
    # The values of any entries that are the same in every model, as the zeros of a triangle.
    constants: Mapping[str, float] = {}

    def __init__(
        self, variable: str, coords: Sequence[object] | None, parameters: list[Parameter]
    ) -> None:
        self.variable, self.coords, self.parameters = variable, coords, parameters
        self.labels = [parameter.label for parameter in parameters]

    @property
    def dim(self) -> str:
        """The name of the variable's dimension."""
        return f"{self.variable}_dim"

    @property
    def axes(self) -> Mapping[str, Sequence[object]]:
        """The coordinates along each of the variable's dimensions, by name; none for a scalar."""
        return {} if self.coords is None else {self.dim: self.coords}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the variable. The parameters are its entries in row-major order."""
        return tuple(map(len, self.axes.values()))

    @property
    def order(self) -> list[int]:
        """The positions of the parameters, in the order in which they get their values.

        A centre reads slopes, so plain slopes come first, then any that `follows`, then constants.
        """
        keys = [(p.role == "constant", p.follows) for p in self.parameters]
        return sorted(range(len(keys)), key=keys.__getitem__)

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give the bounds of parameter k, from the `values` that are fixed or assigned so far."""
        shift, gain = 0.0, self.parameters[k].gain
        for product, factors in self.parameters[k].centre:
            for x in factors:
                product = product * (values[x] if isinstance(x, str) else x.of(values))
            shift = shift + product
        return Bounds(shift=shift, gain=gain and gain.of(values))

    def known_range(self, k: int, fixed: Mapping[str, float]) -> tuple[float | None, float | None]:
        """Give the limits that parameter k has whatever the free parameters are."""
        role = self.parameters[k].role
        try:
            lower, upper = self.bounds(k, fixed)[:2]
        except KeyError:  # its range depends on a free parameter
            lower, upper = (-1.0, 1.0) if "correlation" in role else (None, None)
        return 0.0 if role == "taste sd" else lower, upper


class Positive(Block):
    """Parameters that must be above zero."""

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give a lower bound of zero."""
        return Bounds(lower=0.0)


class StandardDeviation(Positive):
    """The sd of an error, with a gamma prior whose mean is `scale`.

    The prior vanishes at 0, which keeps a posterior mode off that boundary.
    """

    def __init__(self, variable: str, scale: float) -> None:
        prior = Prior("Gamma", alpha=2, beta=2 / scale)
        super().__init__(variable, None, [Parameter(variable, "error sd", prior, scale=scale)])


class Shares(Block):
    """Groups of positive shares that sum to less than 1, for a cross-nested logit.

    The remainder of a group is its last share, which is no parameter. Each share is a beta fraction
    of what the earlier ones leave (stick breaking), which gives the group a Dirichlet(2) prior.
    """

    def __init__(self, variable: str, groups: Sequence[Sequence[str]]) -> None:
        parameters, self._others = [], []
        for group in groups:
            labels = [f"{variable}[{coord}]" for coord in group]
            for k, label in enumerate(labels):
                prior = Prior("Beta", alpha=2, beta=2 * (len(group) - k))
                parameters.append(Parameter(label, "allocation", prior, "Dirichlet(2)"))
                self._others.append([other for other in labels if other != label])
        super().__init__(variable, [coord for group in groups for coord in group], parameters)

    def bounds(self, k: int, values: Values) -> Bounds:
        """Bound share k by 0, and by 1 less the shares of its group that have values."""
        left = 1.0 - sum(values[label] for label in self._others[k] if label in values)
        return Bounds(0.0, left, stretch=left)


class CutPoints(Block):
    """The increasing cut points of an ordinal outcome.

    The first has a normal prior, measured from `centre`, and each gap to the next a gamma prior.
    `count` is the number of cut points, and `unit` the typical size of the outcome's index.
    """

    def __init__(self, variable: str, count: int, centre: Polynomial, unit: float) -> None:
        first = Prior("Normal", mu=1.5 * unit * ndtri(1 / (count + 1)), sigma=PRIOR_WIDTH * unit)
        gap = Prior("Gamma", alpha=2, beta=count / (2 * unit))
        coords = range(1, count + 1)
        parameters = [
            Parameter(
                f"{variable}[1]", "cut point", first, "{} above the mean index", centre=centre
            )
        ] + [
            Parameter(f"{variable}[{k}]", "cut point", gap, "{} above the cut below")
            for k in coords[1:]
        ]
        super().__init__(variable, coords, parameters)

    def bounds(self, k: int, values: Values) -> Bounds:
        """Bound cut point k by the one below, and by the next one above that is fixed or tied."""
        upper = next((values[label] for label in self.labels[k + 1 :] if label in values), None)
        bounds = super().bounds(k, values)._replace(upper=upper)
        below = values[self.labels[k - 1]] if k else None
        return bounds._replace(lower=below, shift=below) if k else bounds

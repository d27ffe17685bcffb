"""The description of a whole model, which every builder makes and the rest of the package reads.

`ModelSpec` holds the latents, the outcomes and the options, and checks that their names agree. The
functions here turn the builders' arguments into the forms that it stores.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from hcm_pymc.errors import SpecificationError, check_option, listing, show, suggest
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.classes import ClassSpec
from hcm_pymc.spec.outcomes import Outcome, Score
from hcm_pymc.spec.parameters import (
    Interval,
    centre,
    check_within,
    moved_inside,
    read_bounds,
    read_parameters,
)
from hcm_pymc.spec.prior import Prior, PymcPrior
from hcm_pymc.spec.records import as_tuple, check_formula, set_fields
from hcm_pymc.spec.spatial import SpatialSpec

LIKELIHOODS = ("auto", "full", "pairwise", "quadrature", "augmented")


@dataclass(frozen=True)
class Options:
    """The arguments that all builders share. `hcm_pymc.Model` describes them.

    Once the record is made, `priors`, `fixed`, `parameters` and `bounds` are dicts, and `tied` is a
    tuple of groups of labels. `terms` has each of the analyst's functions as a `TermFunction` of
    `design.functions`.
    """

    person: str | None = None
    weights: str | None = None
    priors: Mapping[str, Prior | PymcPrior] | None = None
    fixed: Mapping[str, float] | None = None
    tied: Any = None
    likelihood: str = "auto"
    mvncd: str = "auto"
    grid_nodes: int | None = None
    sobol_points: int | None = None
    terms: Mapping[str, object] | None = None
    parameters: Mapping[str, object] | None = None
    bounds: Mapping[str, Interval] | None = None

    def __post_init__(self) -> None:
        check_option("likelihood", self.likelihood, LIKELIHOODS)
        self._check_quadrature_size()
        for argument in ("person", "weights"):
            if not isinstance(getattr(self, argument), str | None):
                raise SpecificationError(f"{argument}= takes the name of a column.")
        for argument in ("priors", "fixed"):
            value = getattr(self, argument)
            if value is not None and not hasattr(value, "items"):
                raise SpecificationError(
                    f"{argument}= takes a dict by parameter label, not {value!r}."
                )
            set_fields(self, **{argument: {} if value is None else dict(value.items())})
        for label, prior in (self.priors or {}).items():
            if not isinstance(prior, Prior | PymcPrior):
                raise SpecificationError(
                    f"priors[{show(label)}] is a {type(prior).__name__}. "
                    'Write it like hcm.Prior("Normal", mu=0, sigma=1).'
                )
        set_fields(self, tied=_tied_groups(self.tied))
        set_fields(self, parameters=read_parameters(self.parameters))
        set_fields(self, bounds=read_bounds(self.bounds))
        self._check_parameters()

    @property
    def starts(self) -> dict[str, float]:
        """The value at which each name of `parameters` starts, or is fixed.

        A prior starts at its centre, moved inside any bounds. Tied names start together.
        """
        given, fixed, found = self.parameters or {}, self.fixed or {}, dict[str, float]()
        for name in given:
            group = self._tied_to(name)
            first = next(given[x] for x in given if x in group)
            start = centre(first) if isinstance(first, Prior | PymcPrior) else first
            assert isinstance(start, float)
            for bounds in (x for k, x in (self.bounds or {}).items() if k in group):
                if not isinstance(first, float):
                    start = moved_inside(start, bounds, 0.1 * (abs(start) or 1.0))
            held = (float(fixed[x]) for x in group if isinstance(fixed.get(x), Real))
            found[name] = next(held, start)
        return found

    @property
    def all_priors(self) -> dict[str, Prior | PymcPrior]:
        """`priors`, and those in `parameters` of the names that are not fixed."""
        own = {k: x for k, x in (self.parameters or {}).items() if isinstance(x, Prior | PymcPrior)}
        free = {k: x for k, x in own.items() if self._tied_to(k).isdisjoint(self.fixed or ())}
        return free | dict(self.priors or {})

    def _tied_to(self, label: str) -> set[str]:
        """Give a label and all that are tied to it, perhaps through others."""
        found = {label}
        for _ in self.tied:
            found = found.union(*(group for group in self.tied if found.intersection(group)))
        return found

    def _check_parameters(self) -> None:
        """Refuse a name of `parameters` that other arguments contradict."""
        for name, value in (self.parameters or {}).items():
            if name in (self.terms or ()):
                raise SpecificationError(
                    f"{show(name)} is in both parameters= and terms=. Rename one of them."
                )
            if not isinstance(value, float) and name in (self.priors or ()):
                raise SpecificationError(
                    f"{show(name)} has a prior in both parameters= and priors=. Keep one of them, "
                    "or give parameters= a starting value."
                )
            if isinstance(value, float) and name not in (self.fixed or ()):
                check_within("parameters", name, value, (self.bounds or {}).get(name, (None, None)))

    def _check_quadrature_size(self) -> None:
        sizes = {"grid_nodes": self.grid_nodes, "sobol_points": self.sobol_points}
        given = {name: size for name, size in sizes.items() if size is not None}
        for name, size in given.items():
            if not isinstance(size, Integral) or size < 2:
                raise SpecificationError(f"{name}={size!r} must be a whole number of 2 or more.")
            if self.likelihood in ("full", "pairwise"):
                raise SpecificationError(
                    f"{name}= sets a rule of quadrature, which likelihood={show(self.likelihood)} "
                    "does not use. Leave one of them out."
                )
        if len(given) > 1:
            raise SpecificationError("Give grid_nodes= or sobol_points=, not both.")


def _tied_groups(tied: object) -> tuple[tuple[str, ...], ...]:
    """Read groups of labels from a list of lists, one list, or a dict of label -> label(s)."""
    if isinstance(tied, Mapping):
        groups = [(label, *as_tuple(others)) for label, others in tied.items()]
    else:
        groups = list(groups_of(tied))
    for group in groups:
        if not all(isinstance(label, str) for label in group) or len(set(group)) < 2:
            raise SpecificationError(
                f"tied has the group [{listing(group)}], but it takes two labels to tie. "
                'Write tied=[["a_coef[x]", "b_coef[x]"]].'
            )
    return tuple(groups)


@dataclass(frozen=True)
class ModelSpec:
    """A model's latents, outcomes and options, without its data.

    Attributes
    ----------
    indicators : tuple of Outcome
        The outcomes that are observed once a person.
    outcomes : tuple of Outcome
        The outcomes that are observed once a task, of which a person may have several.
    latents : dict
        The name of each latent -> the formula of its causes (its structural equation), or None.
    correlated : bool
        Whether the errors of the latents correlate.
    options : Options
        The arguments that all builders share.
    skewed : tuple of str
        The latents whose errors are skew-normal.
    correlate : tuple of pairs of str
        The pairs of indicators whose errors correlate.
    classes : ClassSpec or None
        The latent classes, if the model has any.
    is_joint : bool
        Whether the model is a GHDM. A pair in `correlate` may then have any outcome, an alternative
        ("mode@car") or a latent, and outcomes may be predictors of others.
    spatial : SpatialSpec or None
        The neighbours and the pairs, in a spatial model.
    markers : dict
        The name of a latent -> the outcome whose loading sets its scale.
    default_priors : dict or None
        The default priors of a loaded fit by label, if they are not today's. A label that it lacks
        has the first release's default, which takes no account of the other terms of its index.
    """

    indicators: tuple[Outcome, ...] = ()
    outcomes: tuple[Outcome, ...] = ()
    latents: Mapping[str, str | None] = field(default_factory=dict)
    correlated: bool = True
    options: Options = field(default_factory=Options)
    skewed: tuple[str, ...] = ()
    correlate: tuple[tuple[str, ...], ...] = ()
    classes: ClassSpec | None = None
    is_joint: bool = False
    spatial: SpatialSpec | None = None
    markers: Mapping[str, str] = field(default_factory=dict)
    default_priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        for name, formula in self.latents.items():
            check_formula(f"latents[{show(name)}]", formula)
        choices = [x for x in self.indicators if isinstance(x, Choice)]
        if of_tasks := [x.label for x in choices if x.task or x.generic]:
            argument = "outcomes" if self.is_joint else "outcome" if self.classes else "choice"
            raise SpecificationError(
                f"The choice or ranking {listing(of_tasks)} is among the indicators, but has "
                f"generic terms or task=. Pass it in {argument}=, which takes a list. An unordered "
                'item is hcm.Choice("item"), with any latents in specific=.'
            )
        everything = (*self.indicators, *self.outcomes)
        names = Counter([*self.latents, *(outcome.label for outcome in everything)])
        if odd := [name for name in names if "/" in name or "::" in name]:
            raise SpecificationError(
                f'PyMC and ArviZ cannot use {listing(odd)} as a name, for its "/" or "::". '
                "Give the outcome another with name=."
            )
        if repeated := [name for name, count in names.items() if count > 1]:
            raise SpecificationError(
                f"{listing(repeated)} names more than one outcome or latent. An item that measures "
                'two latents is one outcome with the formula "a + b"; otherwise use name=.'
            )
        for name in (name for name in self.skewed if name not in self.latents):
            raise SpecificationError(
                f"skew= names {show(name)}, which is no latent. {suggest(name, self.latents)}"
            )
        for pair in self.correlate:
            self._check_pair(pair)

    def _check_pair(self, pair: tuple[str, ...]) -> None:
        """Refuse a pair in `correlate` unless it names two errors that can correlate."""
        eligible = (*self.indicators, *self.outcomes) if self.is_joint else self.indicators
        outcomes = {x.label: x for x in eligible}
        latents = list(self.latents) if self.is_joint else []
        kind = "outcome" if self.is_joint else "indicator"
        names = [_owner_of_error(str(x), [*outcomes, *self.latents]) for x in pair]
        if len(pair) != 2 or names[0] == names[1] or set(names) <= set(latents):
            raise SpecificationError(
                f"correlate= has {show(pair)}, but it takes pairs of two different {kind}s, as "
                'in correlate=[("q1", "q2")].'
                + ' Latents correlate already, and alternatives by covariance="full".'
                * self.is_joint
            )
        for name in (name for name, given in zip(names, pair, strict=True) if given not in latents):
            if name not in outcomes:
                raise SpecificationError(
                    f"correlate= names {show(name)}, which is no {kind}. "
                    f"{suggest(name, [*outcomes, *latents])}"
                )
            outcome = outcomes[name]
            if isinstance(outcome, Score) or (isinstance(outcome, Choice) and outcome.scale):
                raise SpecificationError(
                    f"correlate= names {show(name)}, which is a score or has scale=. Name a "
                    "score's latent in its place, and leave scale= out."
                )
            if not outcome.has_normal_error:
                raise SpecificationError(
                    f"correlate= names {show(name)}, whose error is not normal. Make it "
                    'Continuous, or give it link="probit" or kernel="probit".'
                )


def _owner_of_error(error: str, names: Iterable[str]) -> str:
    """Find the outcome or latent that an error such as "mode@car" is of; else give it back.

    The alternatives are not known until the data are read. So this is the longest of the `names`
    with which the error begins, and any of them may hold an "@" of its own.
    """
    return max((x for x in names if f"{error}@".startswith(f"{x}@")), key=len, default=error)


def read_skew(skew: object, latents: Iterable[str]) -> tuple[str, ...]:
    """Read ``skew=`` as the names of the skewed latents. True stands for all of them."""
    return () if skew is False or skew is None else as_tuple(latents if skew is True else skew)


def read_latents(latents: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """Copy ``latents=``, which must be a dict with one name or more as its keys."""
    named = isinstance(latents, Mapping) and all(isinstance(name, str) for name in latents)
    if not named or not latents:
        raise SpecificationError(
            'latents must be a dict like {"green": "age + income", "habit": None}, '
            f"not {latents!r}. For a model without latents, use hcm.ChoiceModel."
        )
    return dict(latents)


def groups_of(given: object) -> tuple[tuple[str, ...], ...]:
    """Read a list of lists of names as groups. A plain list of names is one group."""
    parts = () if given is None else as_tuple(given)
    is_one_group = parts and all(isinstance(part, str) for part in parts)
    return (parts,) if is_one_group else tuple(as_tuple(part) for part in parts)


def outcome_list(argument: str, given: Outcome | Iterable[Outcome] | None) -> tuple[Outcome, ...]:
    """Read one outcome or a list of them as outcomes of one column each."""
    outcomes = () if given is None else as_tuple(given)
    for outcome in outcomes:
        if not isinstance(outcome, Outcome):
            raise SpecificationError(
                f"{argument} holds {show(outcome)}, which is no outcome. "
                "Wrap the column in hcm.Choice, Ordinal, Continuous or another type of outcome."
            )
    return tuple(single for outcome in outcomes for single in outcome.split())

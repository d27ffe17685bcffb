"""All the parameters of a model, with the analyst's fixed values, ties, priors and bounds.

`ParameterSet` defines the order of the labels, which every vector of parameters in the package
follows. It also checks the values that the analyst gives by label, and makes ``model.parameters``.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import FORMULA_ROLE, ONE, Block, Bounds, Parameter, Values
from hcm_pymc.core.parameters.bounded import clipped
from hcm_pymc.core.parameters.given_bounds import applied_bounds
from hcm_pymc.core.parameters.given_labels import with_known_spellings
from hcm_pymc.core.parameters.given_priors import GivenPriors, check_supports
from hcm_pymc.core.parameters.index_priors import default_prior
from hcm_pymc.core.parameters.joint import JointPrior, JointTerms, VariableBlock
from hcm_pymc.core.parameters.priors import AppliedPrior
from hcm_pymc.design.formulas.formula import MOST_PARAMETERS
from hcm_pymc.design.formulas.pooled import MOST_EFFECTS
from hcm_pymc.design.formulas.spelling import respelled
from hcm_pymc.design.formulas.terms import Redundancy
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.spec.model import Options
from hcm_pymc.spec.parameters import check_within, ends_of
from hcm_pymc.spec.prior import Prior

T = TypeVar("T")


class ParameterSet:
    """The parameters of a model. Each is fixed, free, or tied to a free one.

    Parameters
    ----------
    blocks : iterable of Block
        A block's bounds may read only the blocks before it. The hyperparameters of the analyst's
        priors are added as blocks, each before the first block that needs it.
    options : Options
        The analyst's `fixed`, `tied`, `priors` and `bounds`.
    aliases : mapping, optional
        Further names by which outcomes look values up. Each stands for a label, for a number, or
        (if None) for 0. A class's copy of an outcome finds its coefficients in this way.

    Attributes
    ----------
    labels : list of str
        All the labels, block after block. This is the "label order" of vectors of parameters.
    by_label, position : dict
        The `Parameter` of each label, and its position in `labels`.
    group : dict of lists
        For each label, all that are tied to it, itself included. The first of a group gets its
        value first, and the others take that value.
    fixed, priors : dict
        The analyst's fixed values and priors by label, extended to tied labels. `fixed` also has a
        0 for each label in `dropped`.
    bounds : dict
        The analyst's (lower, upper) bounds of the labels that are not fixed; see `given_bounds`.
    dropped : list of str
        The labels of terms that a formula makes, but that a choice cannot identify, such as the
        main effect in ``brand * female``.
    free : list of str
        The labels that are estimated, one for each group, in the order of `Block.order`.
    determined : list of str
        The labels that a constraint computes from others; see `Parameter.determined_by`.
    joint_priors : dict
        The `JointPrior` of each free or determined label whose prior PyMC computes.
    effects : list of str
        The free labels that are random effects; see `Parameter.is_effect`.
    signless : set of str
        The sds of random coefficients whose sign does not matter, since it can change along with
        the coefficient's skew and correlations without breaking a tie, a bound or a fixed value.
    """

    def __init__(
        self,
        blocks: Iterable[Block],
        options: Options,
        aliases: Mapping[str, str | float | None] | None = None,
    ) -> None:
        self._aliases = {k: x for k, x in (aliases or {}).items() if isinstance(x, str)}
        self._numbers = {k: x or 0.0 for k, x in (aliases or {}).items() if k not in self._aliases}
        blocks = [block for block in blocks if block.labels]
        # The parameters of formulas come first, since coefficients are measured given them.
        blocks.sort(key=lambda block: block.parameters[0].role != FORMULA_ROLE)
        options = with_known_spellings(options, blocks)
        given = GivenPriors(blocks, options.all_priors)
        self.blocks = given.with_hyperparameters(options.tied)
        self.by_label = {p.label: p for block in self.blocks for p in block.parameters}
        self.labels = list(self.by_label)
        self._check_size()
        self.position = {label: k for k, label in enumerate(self.labels)}
        if len(self.labels) < sum(len(block.labels) for block in self.blocks):
            all_labels = [label for block in self.blocks for label in block.labels]
            repeated = max(all_labels, key=all_labels.count)
            raise SpecificationError(
                f"Two parameters would have the label {show(repeated)}. "
                "Rename the column or the outcome."
            )
        ordered = [block.labels[k] for block in self.blocks for k in block.order]
        self.group = self._tie(options.tied, ordered)
        fixed = {k: number("fixed", k, v) for k, v in self._expand("fixed", options.fixed).items()}
        fixed |= {k: x for block in self.blocks for k, x in block.constants.items()}
        self.fixed: dict[str, float] = self._extend_to_tied("fixed", fixed)
        self.dropped = self._redundant()
        self.fixed |= dict.fromkeys(self.dropped, 0.0)
        void = [p.label for p in self if any(self.fixed.get(x) == 0 for x in p.needs)]
        void = [x for x in void if x not in self.fixed | given.by_label and self.group[x] == [x]]
        self.fixed |= dict.fromkeys(void, 0.0)
        unasked = {*self.dropped, *void, *(x for block in self.blocks for x in block.constants)}
        self._expand("priors", options.priors)  # refuses a name that the model lacks
        self.priors: dict[str, AppliedPrior] = self._extend_to_tied("priors", given.by_label)
        for label in (x for x in options.priors or () if x in self.dropped):
            raise SpecificationError(
                f"priors names {show(label)}, which is fixed at 0 because a choice cannot identify "
                "it. Take that prior out."
            )
        if both := [label for label in options.priors or () if label in self.fixed]:
            raise SpecificationError(f"{listing(both)} is fixed and has a prior. Keep one of them.")
        self._follow_priors()
        estimated = [x for x in ordered if x not in self.fixed and self.group[x][0] == x]
        self.free = [x for x in estimated if not self.by_label[x].determined_by]
        self.determined = [x for x in estimated if self.by_label[x].determined_by]
        self._check_determined()
        given.check_used(self.fixed)
        check_supports(self.blocks, self.priors, self.fixed)
        self._given_bounds = given_bounds = self._expand("bounds", options.bounds)
        self.check_bounds("fixed", {k: x for k, x in self.fixed.items() if k not in unasked})
        self.bounds = applied_bounds(given_bounds, self.blocks, self.group, self.fixed, self.priors)
        own = {x: y.prior for y in self.blocks if isinstance(y, VariableBlock) for x in y.labels}
        joint = own | {label: prior.joint for label, prior in self.priors.items()}
        self.joint_priors: dict[str, JointPrior] = {x: y for x in estimated if (y := joint.get(x))}
        self._check_replaced(own)
        self.effects = [x for x in self.free if self.by_label[x].is_effect]
        self.signless = {p.label for p in self if p.role == "taste sd"} - set(self.bounds)
        for p in self:
            if self.fixed.get(p.label) or len(self.group[p.label]) > 1 or p.label in self.bounds:
                self.signless -= set(p.latents)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.by_label.values())

    @property
    def default_priors(self) -> dict[str, Prior]:
        """The default prior of each free label that has no other, as a saved fit keeps them."""
        own = (x for x in self.free if x not in self.priors and x not in self.joint_priors)
        return {x: self.by_label[x].prior for x in own if not self.by_label[x].is_effect}

    def _check_size(self) -> None:
        """Refuse more parameters, or more random effects, than a fit can take."""
        limits = {
            False: (MOST_PARAMETERS, "parameters", "use fewer interactions or classes"),
            True: (MOST_EFFECTS, "random effects", "use fewer basis functions"),
        }
        for is_effect, (limit, kind, remedy) in limits.items():
            counts = {
                block.variable: sum(p.is_effect == is_effect for p in block.parameters)
                for block in self.blocks
            }
            if sum(counts.values()) > limit:
                largest = max(counts, key=counts.__getitem__)
                raise SpecificationError(
                    f"The model has {sum(counts.values()):,} {kind}, {counts[largest]:,} in "
                    f"{show(largest)}, and the limit is {limit:,}. Merge the levels of a factor, "
                    f"or {remedy}."
                )

    def set_defaults(self, saved: Mapping[str, Prior] | None) -> None:
        """Give each parameter its default prior in its index, or else the one that was `saved`."""
        zeros = {label for label, value in self.fixed.items() if value == 0}
        for label, p in self.by_label.items():
            prior = default_prior(p, zeros) if saved is None else saved.get(label, p.prior)
            if prior is not p.prior:
                self.by_label[label] = replace(p, prior=prior)
        self._renew_blocks()

    def _renew_blocks(self) -> None:
        """Put the parameters of `by_label` into copies of the blocks."""
        self.blocks = [copy.copy(block) for block in self.blocks]
        for block in self.blocks:
            block.parameters = [self.by_label[label] for label in block.labels]

    def _follow_priors(self) -> None:
        """Mark the parameters that the analyst's priors make random effects, or determine."""
        for label, prior in self.priors.items():
            p = self.by_label[label]
            determined_by = prior.support.determined.get(label) if prior.support else None
            if prior.is_nested or determined_by:
                self.by_label[label] = replace(
                    p,
                    is_effect=p.is_effect or prior.is_nested,
                    determined_by=determined_by or p.determined_by,
                )
        self._renew_blocks()

    def _check_determined(self) -> None:
        """Refuse to fix or tie a label that others determine, unless those are fixed too."""
        for p in self:
            if not p.determined_by or {p.label, *p.determined_by.labels} <= set(self.fixed):
                continue
            if p.label in self.fixed or len(self.group[p.label]) > 1:
                raise SpecificationError(
                    f"{show(p.label)} follows from {listing(p.determined_by.labels)} by a "
                    "constraint, so it cannot be fixed or tied. Fix or tie those instead."
                )

    def _check_replaced(self, own: Mapping[str, JointPrior | None]) -> None:
        """Refuse a prior for only some entries of a PyMC variable that has one density for all."""
        for joint in dict.fromkeys(own[x] for x in self.priors if own.get(x)):
            for term in joint.terms[: joint.first_potential] if joint else ():
                others = [x for x in term if x not in self.priors and x not in self.fixed]
                if others and (named := [x for x in term if x in self.priors]):
                    raise SpecificationError(
                        f"priors names {listing(named)}, which has one joint distribution with "
                        f"{listing(others)}. Give the whole variable a prior, or change it where "
                        "it is made."
                    )

    def joint_terms(self, use_priors: bool = True) -> list[JointTerms]:
        """List the terms of the log prior that PyMC computes; the effects' only, if not all.

        A term counts if it is the density of some label that is estimated. Tied labels count once.
        """
        found = []
        for joint in dict.fromkeys(self.joint_priors.values()):
            # For each estimated label, the first label of its group that this prior reads.
            read = {self.group[x][0]: x for x in reversed(joint.labels)}
            counted = {
                x: leader
                for leader, x in read.items()
                if self.joint_priors.get(leader) is joint
                and (use_priors or self.by_label[leader].is_effect)
            }
            owners = [
                next((counted[x] for x in reversed(term) if x in counted), None)
                for term in joint.terms
            ]
            if any(owners):
                found.append(JointTerms(joint, [self.position[x] for x in joint.labels], owners))
        return found

    def named(self, values: Values) -> dict[str, Scalar]:
        """Extend values by label with their aliases, and with the names that stand for numbers."""
        aliased = {name: values[x] for name, x in self._aliases.items() if x in values}
        return {**values, ONE: 1.0, **self._numbers, **aliased}

    def values(self, point: Array | Iterable[Scalar]) -> dict[str, Scalar]:
        """Turn a vector in label order into values by label and by alias."""
        return self.named(dict(zip(self.labels, point, strict=True)))

    def with_numbers(self, numbers: Mapping[str, float]) -> "ParameterSet":
        """Give a copy in which further names stand for the given numbers."""
        other = copy.copy(self)
        other._numbers = {**self._numbers, **numbers}
        return other

    def public(self, values: Mapping[str, float]) -> dict[str, float]:
        """Replace each alias among the keys of `values` by the label that it stands for."""
        return {self._aliases.get(name, name): value for name, value in values.items()}

    def _label_of(self, name: str) -> str:
        """Give the one label for which a name of `Block.families` stands, or else the name."""
        if (name := respelled(name, self.position)) in self.position:
            return name
        meant = (block.families.get(name, ()) for block in self.blocks)
        return next((labels[0] for labels in meant if len(labels) == 1), name)

    def check(self, argument: str, label: object) -> None:
        """Refuse a label that the model does not have. The error names the analyst's `argument`."""
        if label not in self.position:
            raise SpecificationError(
                f"{argument} names {show(label)}, which is no parameter of the model. "
                f"{suggest(label, self.labels)} model.parameters lists them all."
            )

    def check_bounds(self, argument: str, values: Mapping[str, float]) -> None:
        """Refuse values by label that lie outside the analyst's bounds."""
        for label in (x for x in self._given_bounds if x in values):
            check_within(argument, label, values[label], self._given_bounds[label])

    def narrowed(self, label: str, bounds: Bounds) -> Bounds:
        """Narrow the interval that a block gives a label to the analyst's bounds."""
        lower, upper = self.bounds.get(label, (None, None))
        return bounds._replace(
            lower=lower if bounds.lower is None else clipped(bounds.lower, lower, None),
            upper=upper if bounds.upper is None else clipped(bounds.upper, None, upper),
        )

    def keeps_bounds(self, signs: Iterable[float], source: Iterable[int] | None = None) -> bool:
        """Tell whether ``signs * point[source]`` is within the bounds whenever a point is."""
        images = self.labels if source is None else [self.labels[k] for k in source]
        ends = {x: ends_of(self.bounds.get(x, (None, None))) for x in self.labels}
        return all(
            ends[label] == tuple(sorted(sign * x for x in ends[image]))
            for label, image, sign in zip(self.labels, images, signs, strict=True)
        )

    def _expand(self, argument: str, given: Mapping[str, T] | None) -> dict[str, T]:
        """Replace a variable's name by all its labels. A label's own entry takes precedence."""
        variables = {block.variable: block.labels for block in self.blocks}
        variables |= {k: x for block in self.blocks for k, x in block.families.items()}
        by_variable: dict[str, T] = {}
        by_label: dict[str, T] = {}
        for key, value in (given or {}).items():
            if key in variables:
                by_variable |= dict.fromkeys(variables[key], value)
            else:
                self.check(argument, key)
                by_label[key] = value
        return by_variable | by_label

    def _tie(self, tied: Iterable[Iterable[str]], ordered: list[str]) -> dict[str, list[str]]:
        """Give each label the group of all that are tied to it, sorted as in `ordered`."""
        group = {label: [label] for label in ordered}
        for names in tied:
            labels = [self._label_of(name) for name in names]
            for label in labels:
                self.check("tied", label)
            merged = sorted({x for label in labels for x in group[label]}, key=ordered.index)
            group |= dict.fromkeys(merged, merged)
        return group

    def _redundant(self) -> list[str]:
        """Find the labels to fix at 0: those of one term in each set that is not identified.

        A set is left as it is if the analyst has fixed one of its coefficients, or tied one to a
        parameter of another kind, since that may identify it.
        """

        def marks(label: str) -> set[Redundancy]:
            return {mark for _, mark in self.by_label[label].redundancies}

        restricted = {
            (outcome, mark.group)
            for p in self
            for outcome, mark in p.redundancies
            if p.role in ("constant", "coefficient", "loading")
            and (p.label in self.fixed or any(mark not in marks(x) for x in self.group[p.label]))
        }
        dropped = [
            p.label
            for p in self
            if any(x.is_dropped and (name, x.group) not in restricted for name, x in p.redundancies)
        ]
        return [x for x in dropped if x not in self.fixed and set(self.group[x]) <= set(dropped)]

    def _extend_to_tied(self, argument: str, given: Mapping[str, T]) -> dict[str, T]:
        """Extend each label's fixed value or prior to the labels that are tied to it."""
        shared: dict[str, T] = {}
        for label, value in given.items():
            for other in self.group[label]:
                if shared.setdefault(other, value) != value:
                    raise SpecificationError(
                        f"{listing(self.group[label])} are tied, but {argument} gives them both "
                        f"{shared[other]} and {value}. Give them the same, or name just one."
                    )
        return shared

    def read(self, argument: str, given: object) -> dict[str, float]:
        """Check the analyst's dict or Series of values, and add the fixed and the tied ones."""
        if not hasattr(given, "items"):
            raise SpecificationError(
                f"{argument} takes a dict or Series by label, not a {type(given).__name__}."
            )
        values = dict(self.fixed)
        for name, value in given.items():
            self.check(argument, label := self._label_of(name))
            value = number(argument, label, value)
            if not math.isclose(values.get(label, value), value, rel_tol=1e-9):
                reason = "fixed at" if label in self.fixed else "tied to a parameter that is"
                raise SpecificationError(
                    f"{argument} gives {show(label)} as {value:g}, but it is {reason} "
                    f"{values[label]:g}. Leave it out, or make them agree."
                )
            values = dict.fromkeys(self.group[label], value) | values
        return values

    def vector(self, values: Mapping[str, float]) -> Array:
        """Turn the values that `read` gives into a vector in label order. None may be missing."""
        if absent := [label for label in self.free if label not in values]:
            raise SpecificationError(
                f"There is no value for {listing(absent)}. Give one for every free parameter."
            )
        values = dict(values)
        for label in self.determined:
            if rule := self.by_label[label].determined_by:
                values.setdefault(label, rule.of(values))
        return np.array([values[label] for label in self.labels], dtype=float)

    def free_to_all(self) -> sparse.csr_array:
        """Give the (labels, free labels) matrix with a 1 where a label takes a free one's value."""
        # The (row, column) of each 1.
        pairs = [
            (self.position[x], k) for k, free in enumerate(self.free) for x in self.group[free]
        ]
        where = np.array(pairs, dtype=int).reshape(-1, 2).T
        shape = (len(self.labels), len(self.free))
        return sparse.csr_array((np.ones(len(pairs)), tuple(where)), shape=shape)

    def table(self) -> pd.DataFrame:
        """Make ``model.parameters``: each label's role, prior, status and whether it is free."""
        rows = []
        for p in self:
            leader = self.group[p.label][0]
            if p.label in self.dropped:
                prior, status = "", "fixed at 0, since a choice cannot identify it"
            elif p.label in self.fixed:
                prior, status = "", f"fixed at {self.fixed[p.label]:g}"
            elif leader != p.label:
                prior, status = "", f"tied to {leader}"
            else:
                prior = str(self.priors.get(p.label, p.described.format(p.prior)))
                status = "determined by the others" if p.determined_by else "free"
            is_free = status == "free"
            if is_free and p.label in self.bounds:
                status += " within [{:g}, {:g}]".format(*ends_of(self.bounds[p.label]))
            rows.append((p.role, prior, status, is_free))
        index = pd.Index(self.labels, name="label")
        return pd.DataFrame(rows, index=index, columns=["role", "prior", "status", "free"])


def number(argument: str, label: str, value: object) -> float:
    """Give the analyst's value of a label as a float, and refuse what is not a finite number."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise SpecificationError(
            f"{argument} gives {show(label)} as {value!r}, but it must be one finite number."
        )
    return float(value)

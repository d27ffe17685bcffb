"""Decide which parameters each latent class has, and which of them it shares.

It starts from the parameters of the pooled model, which has no classes. In each class, such a
parameter has an owner: the class itself, a level of some criteria, or "" if all classes
share it. The class lacks it, and the owner is None, if it ignores the term or never considers the
alternative. A parameter's label names its owner, as in ``mode_coef[cost | thrifty]``.

Classes with the same protocol and the same parameters of an outcome form a variant, for which the
likelihood evaluates that outcome once.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hcm_pymc.core.latent_class.blocks import ClassBlock, class_label
from hcm_pymc.core.latent_class.copies import (
    CLASS_SCALE,
    Variant,
    indices_in,
    is_ignored,
    names_of_function,
    names_of_term,
)
from hcm_pymc.core.latent_class.subjects import (
    pool_names,
    pools_by_label,
    predictors_by_label,
    terms_by_label,
    with_known_names,
)
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.blocks import Block, Parameter
from hcm_pymc.design.equation import INTERCEPT
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.readers.classes import ClassReader
from hcm_pymc.errors import IdentificationError, SpecificationError, listing, show, suggest
from hcm_pymc.spec.classes import ClassSpec, Rule
from hcm_pymc.spec.membership import BinaryCriteria, OrdinalCriteria
from hcm_pymc.spec.prior import Prior
from hcm_pymc.spec.protocols import Utility


class Sharing:
    """The classes' parameters, for the outcomes that may depend on the class.

    Attributes
    ----------
    rules : list
        The protocols of the classes. None of them ignores an indicator of its criteria.
    labels : list of dict
        For each class, a label of the pooled model -> the class's label, or None if it lacks it.
    owner : dict
        Label -> the class or level that owns it, for the labels that are not shared.
    variants : dict
        Outcome -> its variants.
    blocks : dict
        Outcome -> its parameters for all classes. The key `CLASS_SCALE` has the classes' scales.
    aliases : dict
        The name by which a variant's copy of an outcome knows a parameter -> its label, or None.
    """

    def __init__(
        self,
        spec: ClassSpec,
        reader: ClassReader,
        outcomes: Sequence[OutcomeModel],
        blocks: Mapping[str, Sequence[Block]],
    ) -> None:
        spec, classes = with_known_names(spec, reader.classes, outcomes, blocks)
        self._spec, self._reader = spec, reader
        # The names of the indicators of the class, of their variables and of their parameters.
        self._of_indicators = {
            name
            for x in reader.class_indicators
            for block in blocks[x]
            for name in (x, block.variable, *block.labels)
        }
        self.rules = [self._about_outcomes(x) for x in classes.rules]
        self._classes = classes._replace(rules=self.rules)
        self.labels: list[dict[str, str | None]] = [{} for _ in self._classes.names]
        self.owner: dict[str, str] = {}
        self.aliases: dict[str, str | None] = {}
        self.variants: dict[str, list[Variant]] = {}
        self.blocks: dict[str, list[Block]] = {}
        self._terms = {k: x for outcome in outcomes for k, x in terms_by_label(outcome).items()}
        self._predictors = {
            k: x for outcome in outcomes for k, x in predictors_by_label(outcome).items()
        }
        self._together = {k: x for outcome in outcomes for k, x in pools_by_label(outcome).items()}
        self._check_names(outcomes, blocks)
        for outcome in outcomes:
            self._add_outcome(outcome, blocks[outcome.name])
        self.blocks[CLASS_SCALE] = [self._scale_block(outcomes)]

    def _about_outcomes(self, rule: Rule) -> Rule:
        """Take the indicators out of the terms that a no on a binary criterion ignores."""
        if self._spec.protocols or not isinstance(rule, Utility):
            return rule
        return replace(rule, ignore=[x for x in rule.ignore if x not in self._of_indicators])

    def _shareable_names(self, outcome: OutcomeModel, block: Block, k: int) -> list[set[str]]:
        """Give the names by which ``shared=`` can mean the parameter k of a block.

        There is a set of names for each term that the parameter concerns, and it is shared if each
        set is named. A constrained block is shared as a whole, so it concerns all its terms.
        Random effects are shared along with their sd, and with all that they correlate with.
        """
        whole = {outcome.name, block.variable}
        if block.parameters[k].role == "cut point":
            return [whole | {INTERCEPT}]
        if pools := self._together.get(block.labels[k]):
            return [pool_names(outcome.name, x) for x in pools]
        is_plain = type(block) is Block
        labels = block.labels[k : k + 1] if is_plain else block.labels
        terms = [term for label in labels for term in self._terms.get(label, ())]
        return [whole | x.aliases | set(labels * is_plain) for x in terms] or [whole]

    def _check_names(
        self, outcomes: Sequence[OutcomeModel], blocks: Mapping[str, Sequence[Block]]
    ) -> None:
        """Refuse an unknown name in ``shared=``, in a criterion's terms or in ``ignore=``."""
        every = [(x, y, k) for x in outcomes for y in blocks[x.name] for k in range(len(y.labels))]
        sharable = {
            name for entry in every for names in self._shareable_names(*entry) for name in names
        }
        terms = {y for x in outcomes for term in x.index.terms for y in names_of_term(term)}
        indices = [index for x in outcomes for index in indices_in(x.equation)]
        # A function has one set of parameters for all classes, which may ignore it.
        functions = [x.function for index in indices for x in (*index.offsets, *index.varying)]
        ignorable = {y for index in indices for term in index.terms for y in names_of_term(term)}
        ignorable = ignorable.union(*map(names_of_function, functions))
        parameters = {y for x in functions for y in x.labels}
        parameters |= {y for x in indices for own in x.exponents for y in own.labels if y}
        common = parameters | {x.function.name for index in indices for x in index.offsets}
        asked: list[tuple[str, Iterable[str], set[str]]] = [
            ("shared=", self._spec.shared, sharable | common)
        ]
        membership, governable = self._spec.membership, set(self._of_indicators)
        if isinstance(membership, OrdinalCriteria):
            governable |= terms | sharable
            for name in (y for x in self._classes.terms.values() for y in x if y in parameters):
                raise SpecificationError(
                    f"A criterion (or its terms=) names the parameter {show(name)}, which has one "
                    "value for all classes. Name a term, whose coefficient each level then has."
                )
        elif isinstance(membership, BinaryCriteria):
            governable |= ignorable
        else:
            for name in (y for x in self._classes.terms.values() for y in x if y not in governable):
                raise SpecificationError(
                    f"terms= of ChoiceSets names {show(name)}, which is no indicator of the class. "
                    f"{suggest(name, self._reader.class_indicators)}"
                )
        asked += [
            (f"The criterion {show(k)} (or its terms=)", x, governable)
            for k, x in self._classes.terms.items()
            if not self._spec.protocols
        ]
        for c, name in enumerate(self._classes.names):
            ignored = [y for x in outcomes for y in self._utility(c, x).ignore]
            asked.append((f"ignore= of the class {show(name)}", ignored, ignorable))
        for where, names, valid in asked:
            for name in (name for name in names if name not in valid):
                raise SpecificationError(
                    f"{where} names {show(name)}, which is no term or variable of an outcome that "
                    f"depends on the class. {suggest(name, sorted(valid))}"
                )

    def _utility(self, c: int, outcome: OutcomeModel) -> Utility:
        """Give class c's protocol for an outcome if that is a `Utility`, and else the default."""
        protocol = self._classes.protocol(c, outcome.name)
        is_task = outcome.name not in self._reader.class_indicators
        return protocol if isinstance(protocol, Utility) and is_task else Utility()

    def _has_utility(self, c: int, outcome: OutcomeModel) -> bool:
        """Tell whether class c answers an outcome by its index."""
        considered = self._considered(c, outcome)
        is_utility = isinstance(self._classes.protocol(c, outcome.name), Utility)
        return is_utility and (considered is None or len(considered) > 1)

    def _considered(self, c: int, outcome: OutcomeModel) -> list[Hashable] | None:
        """Name the alternatives that class c can take; None for an outcome without alternatives."""
        if outcome.index.width == 1:
            return None
        if outcome.name in self._reader.class_indicators:
            return list(outcome.equation.levels)
        own = self._reader.priorities[outcome.name][c].own
        return [x for x, y in zip(outcome.equation.levels, own, strict=True) if y]

    def _owner(self, c: int, outcome: OutcomeModel, block: Block, k: int) -> str:
        """Name the owner of the parameter k of a block in class c; "" if it is shared."""
        names, spec = self._shareable_names(outcome, block, k), self._spec
        if all(own & set(spec.shared) for own in names):
            return ""
        # The names by which a criterion's terms= can give the parameter to its levels.
        known = set().union(*names)
        if not spec.protocols and isinstance(spec.membership, OrdinalCriteria):
            concerned = [x.term for x in self._together.get(block.labels[k], ())]
            concerned = concerned or self._terms.get(block.labels[k], [])
            known = known.union(*map(names_of_term, concerned))
        else:
            known &= self._of_indicators
        terms, level_of = self._classes.terms, self._classes.levels_of(c)
        if levels := [level for x, level in level_of.items() if known & set(terms[x])]:
            return ", ".join(levels)
        is_own = spec.protocols or outcome.name in self._reader.class_indicators
        return self._classes.names[c] if is_own and len(self._classes.names) > 1 else ""

    def _owners(self, c: int, outcome: OutcomeModel, block: Block) -> list[str | None]:
        """Give the owner of each parameter of a block in class c; None if the class lacks it."""
        considered, ignored = self._considered(c, outcome), self._utility(c, outcome).ignore
        if not self._has_utility(c, outcome):
            return [None] * len(block.labels)
        owners: list[str | None] = []
        for k, label in enumerate(block.labels):
            terms = [*self._terms.get(label, ()), *self._predictors.get(label, ())]
            owner = self._owner(c, outcome, block, k)
            # Without the base, a class's own constants are measured from its first alternative.
            first = Term(INTERCEPT, alternative=considered[0]) if considered else None
            is_base = first and label == f"{outcome.name}_coef[{first.name}]"
            lacks = any(_is_dropped(x, ignored, considered) for x in terms) or (is_base and owner)
            owners.append(None if lacks else owner)
        return owners

    def _add_outcome(self, outcome: OutcomeModel, blocks: Sequence[Block]) -> None:
        """Make the labels, blocks and variants of one outcome, from its pooled blocks."""
        classes = range(len(self.labels))
        # The owners by block, class and parameter.
        owners = [[self._owners(c, outcome, block) for c in classes] for block in blocks]
        for block, each in zip(blocks, owners, strict=True):
            for c, k in np.ndindex(len(classes), len(block.labels)):
                label = None if (owner := each[c][k]) is None else class_label(block, k, owner)
                self.labels[c][block.labels[k]] = label
                self.owner |= {label: owner} if label and owner else {}
        pairs = zip(blocks, owners, strict=True)
        self.blocks[outcome.name] = [
            ClassBlock(*pair, self.labels, bool(self._spec.protocols)) for pair in pairs
        ]
        # The label in the pooled model of each parameter that the outcome looks up, by its name.
        pooled_labels = {x: x for block in blocks for x in block.labels} | outcome.borrowed
        offsets = [x for index in indices_in(outcome.equation) for x in index.offsets]
        terms = [x for index in indices_in(outcome.equation) for x in index.terms]
        alike = dict[Hashable, list[int]]()
        for c in classes:
            protocol = self._classes.protocol(c, outcome.name)
            rule = None if isinstance(protocol, Utility) and outcome.index.width == 1 else protocol
            scaled = c if self._utility(c, outcome).scale else None
            ignored, labels = self._utility(c, outcome).ignore, self.labels[c]
            # Its labels do not show whether a class ignores a part that has no coefficient.
            has = [names_of_function(x.function).isdisjoint(ignored) for x in offsets]
            has += [is_ignored(term, ignored) for term in terms]
            alike.setdefault(
                (rule, scaled, *has, *map(labels.get, pooled_labels.values())), []
            ).append(c)
        self.variants[outcome.name] = [
            self._variant(outcome, x, pooled_labels) for x in alike.values()
        ]

    def _variant(
        self, outcome: OutcomeModel, classes: list[int], pooled_labels: Mapping[str, str]
    ) -> Variant:
        """Make the variant of some classes, and its aliases for the outcome's pooled labels."""
        c, name = classes[0], f"{outcome.name}|{classes[0]}"
        utility = self._utility(c, outcome)
        ignored, cost = utility.ignore, outcome.equation.cost
        if cost is not None and is_ignored(outcome.index.terms[cost], ignored):
            raise SpecificationError(
                f"The class {show(self._classes.names[c])} ignores the cost, in whose units all of "
                f"{show(outcome.name)} is measured. Leave wtp= out."
            )
        self.aliases |= {
            name + k.removeprefix(outcome.name): self.labels[c][x] for k, x in pooled_labels.items()
        }
        if utility.scale:
            self.aliases[f"{name}_scale[{CLASS_SCALE}]"] = self._scale_label(c)
        dropped_tastes = {
            term for term, x in outcome.tastes.sd.items() if self.labels[c][x] is None
        }
        own_name = name if self._has_utility(c, outcome) else None
        return Variant(classes, own_name, ignored, dropped_tastes, utility.scale)

    def _scale_label(self, c: int) -> str:
        return f"{CLASS_SCALE}[{self._classes.names[c]}]"

    def _scale_block(self, outcomes: Sequence[OutcomeModel]) -> Block:
        """Make the logs of the classes' scales, and refuse any that is not identified."""
        scaled = sorted(
            {x.classes[0] for own in self.variants.values() for x in own if x.is_scaled}
        )
        with_scale = [x for x in outcomes if any(y.is_scaled for y in self.variants[x.name])]
        slopes = [y for x in with_scale for y in (*x.coefficients, *x.cut_labels)]
        others = (own for c, own in enumerate(self.labels) if c not in scaled)
        unscaled = {own.get(x) for own in others for x in slopes} - {None}
        if unidentified := [
            c
            for c in scaled
            if unscaled.isdisjoint(self.labels[c].get(x) for x in slopes)
            and not any(x.offsets for x in with_scale)
        ]:
            raise IdentificationError(
                f"The scale of the class {listing(self._classes.names[c] for c in unidentified)} "
                "cannot be told from its coefficients. It must share some, by shared=, with a "
                "class that has no scale=True."
            )
        for c, own in enumerate(self.labels):
            own[CLASS_SCALE] = self._scale_label(c) if c in scaled else None
        names, prior = [self._classes.names[c] for c in scaled], Prior("Normal", mu=0, sigma=1.5)
        self.owner |= {self._scale_label(c): name for c, name in zip(scaled, names, strict=True)}
        parameters = [Parameter(self._scale_label(c), "log scale", prior) for c in scaled]
        return Block(CLASS_SCALE, names, parameters)


def _is_dropped(
    term: Term, ignored: Collection[str], considered: list[Hashable] | None = None
) -> bool:
    """Tell whether a term is ignored, or belongs to an alternative that is not considered."""
    is_outside = considered is not None and term.alternative not in (None, *considered)
    return is_outside or is_ignored(term, ignored)

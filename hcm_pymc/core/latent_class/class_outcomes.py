"""Write a model with classes as ordinary outcomes, and the `ClassSum` that combines them.

Each variant of an outcome (see `sharing`) becomes a copy of it. Each criterion of membership
becomes an outcome that every unit answers once with each of its values. A protocol without utility
gives a probability that no parameter changes, a fixed factor.

`ClassSum` works in slots and parts. A slot holds, for each unit, the probability of one copy's
answers or of one pattern of criteria. A part is one pattern of all the criteria that leads to a
class. Its probability is the product of some slots and a fixed factor, and a unit's likelihood is
the sum over the parts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.latent_class.copies import Variant, copy_for, rule_model
from hcm_pymc.core.likelihoods.class_sum import ClassSum
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.logit import LogitChoiceModel
from hcm_pymc.core.outcomes.representation import NONE, Factors, constant
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.readers.classes import ClassUnits
from hcm_pymc.kernels.factors.count import mean
from hcm_pymc.spec.classes import ANY, Classes, ClassSpec


def priority_of(units: ClassUnits, outcome: OutcomeModel, variant: Variant) -> Array | None:
    """Give a variant's (tasks, alternatives or levels) priorities; None if its index decides."""
    if outcome.name not in units.priorities or (variant.name and outcome.index.width == 1):
        return None
    return units.priorities[outcome.name][variant.classes[0]]


def log_probability_of_priorities(equation: Equation, priority: Array, by_utility: bool) -> Array:
    """Give, for each task, the log-probability of its answer under a rule of priorities.

    An alternative of higher priority always beats one of lower priority, and ties are broken at
    random. `priority` is (tasks, alternatives), with 0 for an alternative that is not considered.
    If `by_utility`, utility breaks the ties among those considered, and that factor is left to the
    outcome's own likelihood.
    """
    task, winners, losers = rule_model(equation).contests()
    own = priority[task]
    # In each contest, chance decides among the winners and losers at the winners' lowest priority.
    # It puts those winners first with the probability won! lost! / (won + lost)!.
    lowest = np.where(winners, own, np.inf).min(axis=1, keepdims=True)
    won, lost = ((x & (own == lowest)).sum(axis=1) for x in (winners, losers))
    logs = gammaln(1 + won) + gammaln(1 + lost) - gammaln(1 + won + lost)
    logs[by_utility & (lowest[:, 0] > 0)] = 0.0
    logs[(losers & (own > lowest)).any(axis=1)] = -np.inf
    return np.bincount(task, logs, len(priority)).astype(float)


def _restricted(equation: Equation, is_possible: Flags, priority: Array | None) -> Equation:
    """Blank the answers that a copy need not explain, and drop what it does not consider.

    `is_possible` tells for each observation whether its unit can be in one of the copy's classes.
    """
    answers, available = np.where(is_possible, equation.answers.T, np.nan).T, equation.available
    if priority is not None:
        available = available & (priority > 0)
        answers = np.where(available, answers, np.nan) if answers.ndim == 2 else answers
    return replace(equation, answers=answers, available=available)


class _Odds(LogitChoiceModel):
    """Logit membership before it is divided by its sum, at a cost linear in the classes."""

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Give exp(index) for each class."""
        class_units, zero = np.arange(len(self.equation.person)), constant([0.0], position)
        return [
            Factors(mean, class_units, [c], NONE, zero, part=c) for c in range(self.index.width)
        ]


class ClassOutcomes:
    """The outcomes of all classes, on one design.

    Attributes
    ----------
    outcomes : list of OutcomeModel
        Those that do not depend on the class, then the criteria, and then the variants' copies.
    design : Design
        The design with the equations of these outcomes.
    class_sum : ClassSum
        How their probabilities combine.
    """

    def __init__(
        self,
        spec: ClassSpec,
        classes: Classes,
        variants: Mapping[str, Sequence[Variant]],
        design: Design,
        outcomes: Sequence[OutcomeModel],
    ) -> None:
        assert design.class_units
        self._class_units: ClassUnits = design.class_units
        self._class_of_part = np.array([c for c, _ in classes.parts])
        self._uses: list[Flags] = []  # for each slot, the parts that use it
        self._slot: dict[str, Ints] = {}
        self.outcomes = [x for x in outcomes if x.name not in variants]
        correlated = getattr(spec.membership, "correlated", False)
        # The (parts, criteria) value of each criterion in each part.
        values = np.array([x for _, x in classes.parts], dtype=int).reshape(len(classes.parts), -1)
        every_criterion = list(range(values.shape[1]))
        is_odds = any(
            x.index.width > 1 and not x.spec.has_normal_error for x in self._class_units.criteria
        )
        if is_odds:
            self._add_odds(*self._class_units.criteria)
        else:
            for group in [every_criterion] if correlated else [[k] for k in every_criterion]:
                self._add_criteria([self._class_units.criteria[k] for k in group], values[:, group])
        membership_slots, possible = len(self._uses), self._class_units.possible
        copies = [(x, variant) for x in outcomes for variant in variants.get(x.name, ())]
        # Both are (classes, units) logs. `fixed` has the fixed factors. `divisor` is 0 for the
        # classes over which membership is normalised, and all -inf where it sums to 1 anyway.
        divisor = np.where(possible, 0.0, -np.inf)
        fixed = divisor.copy()
        divisor[:, possible.all(axis=0) & (classes.is_complete and not is_odds)] = -np.inf
        for outcome, variant in copies:
            if (priority := priority_of(self._class_units, outcome, variant)) is not None:
                logs = log_probability_of_priorities(outcome.equation, priority, bool(variant.name))
                class_unit = self._class_units.of[outcome.name]
                fixed[variant.classes] += np.bincount(class_unit, logs, fixed.shape[1])
        for outcome, variant in copies:
            if variant.name is not None:
                self._add_copy(outcome, variant, fixed[variant.classes].max(axis=0) > -np.inf)
        uses = np.reshape(self._uses, (len(self._uses), len(self._class_of_part))).T
        self.class_sum = ClassSum(
            self._class_units.person,
            self._slot,
            sparse.csr_array(1.0 * uses),
            membership_slots,
            np.array([fixed[self._class_of_part], divisor[self._class_of_part]]),
            sparse.csr_array(1.0 * (np.arange(len(fixed))[:, None] == self._class_of_part)),
            tuple(combinations([x.name for x in self._class_units.criteria if correlated], 2)),
            spec.per_task,
        )
        self.design = replace(design, equations={x.name: x.equation for x in self.outcomes})

    def _add_odds(self, equation: Equation) -> None:
        """Add a logit membership, with a slot for each class."""
        self.outcomes.append(_Odds(equation))
        # Entry (c, unit) is ``c * class_units + class_unit``, since these are the first slots.
        self._slot[equation.name] = np.arange(equation.available.size).reshape(
            -1, len(equation.person)
        )
        self._uses += list(np.eye(equation.index.width, dtype=bool))

    def _add_criteria(self, group: Sequence[Equation], values: Ints) -> None:
        """Add criteria whose errors correlate, or a single one, with a slot for each pattern.

        `values` is (parts, criteria of the group).
        """
        class_units, patterns = len(self._class_units.person), np.unique(values, axis=0)
        patterns = patterns[(patterns != ANY).any(axis=1)]
        for equation, own in zip(group, patterns.T, strict=True):
            # Observation ``pattern * class_units + class_unit`` answers with the value in that
            # pattern.
            answers = np.repeat(np.where(own == ANY, np.nan, own), class_units)
            repeated = equation.taken(np.tile(np.arange(class_units), len(own)))
            self.outcomes.append(outcome_model(replace(repeated, answers=answers)))
            self._slot[equation.name] = (
                len(self._uses) * class_units + np.arange(len(answers))[None]
            )
        self._uses += [(values == pattern).all(axis=1) for pattern in patterns]

    def _add_copy(self, outcome: OutcomeModel, variant: Variant, is_possible: Flags) -> None:
        """Add a variant's copy, in a slot of its own. `is_possible` marks the units it can have."""
        class_unit = self._class_units.of[outcome.name]
        priority = priority_of(self._class_units, outcome, variant)
        equation = _restricted(
            copy_for(outcome.equation, variant), is_possible[class_unit], priority
        )
        self.outcomes.append(outcome.with_equation(equation))
        self._slot[equation.name] = len(self._uses) * len(is_possible) + class_unit[None]
        self._uses.append(np.isin(self._class_of_part, variant.classes))

"""Write a model with classes as ordinary outcomes, and the `Mixing` that combines them.

Each variant of an outcome is a copy of it. A criterion is observed once with each of its values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.readers.classes import Sites
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.core.latent_class.sharing import CLASS_SCALE, Variant
from hcm_pymc.core.likelihoods.class_sum import Mixing
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.logit import LogitChoiceModel
from hcm_pymc.core.outcomes.representation import NONE, Pieces, constant
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.kernels.factors.count import mean
from hcm_pymc.spec.classes import ANY, Classes, ClassSpec


def copy_for(equation: Equation, variant: Variant) -> Equation:
    """Give the equation of the classes of a variant, with all its alternatives and answers."""
    index, scale = equation.index, equation.scale
    if not variant.heeded.all():
        index = replace(index, matrix=index.matrix @ sparse.diags_array(1.0 * variant.heeded))
    if variant.is_scaled:
        columns = [*([scale.matrix] if scale else []), np.ones((len(equation.person), 1))]
        terms = (*(scale.terms if scale else ()), Term(CLASS_SCALE))
        scale = Index(terms, sparse.hstack([sparse.csr_array(x) for x in columns], "csr"))
    tastes = tuple(x for x in equation.tastes if x.term not in variant.unvarying)
    spec = replace(equation.spec, name=variant.name)
    return replace(equation, spec=spec, index=index, scale=scale, tastes=tastes, stem=equation.name)


def log_luck(outcome: UtilityModel, priority: Array, by_utility: bool) -> Array:
    """Give, for each task, the log of the chance that the priorities and luck allow its answer."""
    task, winners, losers = outcome.contests()
    own = priority[task]
    lowest = np.where(winners, own, np.inf).min(axis=1, keepdims=True)
    won, lost = ((x & (own == lowest)).sum(axis=1) for x in (winners, losers))
    logs = gammaln(1 + won) + gammaln(1 + lost) - gammaln(1 + won + lost)
    logs[by_utility & (lowest[:, 0] > 0)] = 0.0
    logs[(losers & (own > lowest)).any(axis=1)] = -np.inf
    return np.bincount(task, logs, len(priority)).astype(float)


def _restricted(equation: Equation, live: Flags, priority: Array | None) -> Equation:
    """Blank the answers that a copy need not explain, and drop what it does not consider."""
    answers, available = np.where(live, equation.answers.T, np.nan).T, equation.available
    if priority is not None:
        available = available & (priority > 0)
        answers = np.where(available, answers, np.nan) if answers.ndim == 2 else answers
    return replace(equation, answers=answers, available=available)


class _Odds(LogitChoiceModel):
    """Logit membership before it is divided by its sum, at a cost linear in the classes."""

    def pieces(self, position: Mapping[str, int]) -> list[Pieces]:
        """Give exp(index) for each class."""
        sites, zero = np.arange(len(self.equation.person)), constant([0.0], position)
        return [Pieces(mean, sites, [c], NONE, zero, part=c) for c in range(self.index.width)]


class Flat:
    """The outcomes, their design and their mixing."""

    def __init__(
        self,
        spec: ClassSpec,
        classes: Classes,
        variants: Mapping[str, Sequence[Variant]],
        design: Design,
        outcomes: Sequence[OutcomeModel],
    ) -> None:
        assert design.sites
        self._sites: Sites = design.sites
        self._of_part = np.array([c for c, _ in classes.parts])
        self._uses: list[Flags] = []  # for each slot, the parts that use it
        self._slot: dict[str, Ints] = {}
        self.outcomes = [x for x in outcomes if x.name not in variants]
        correlated = getattr(spec.membership, "correlated", False)
        values = np.array([x for _, x in classes.parts], dtype=int).reshape(len(classes.parts), -1)
        each = list(range(values.shape[1]))
        is_odds = any(getattr(x.spec, "kernel", "") == "logit" for x in self._sites.criteria)
        if is_odds:
            self._add_odds(*self._sites.criteria)
        for group in [] if is_odds else [each] if correlated else [[k] for k in each]:
            self._add_criteria([self._sites.criteria[k] for k in group], values[:, group])
        criteria, possible = len(self._uses), self._sites.possible
        inside = [(x, variant) for x in outcomes for variant in variants.get(x.name, ())]
        divisor = np.where(possible, 0.0, -np.inf)
        fixed = divisor.copy()
        divisor[:, possible.all(axis=0) & (classes.is_complete and not is_odds)] = -np.inf
        for outcome, variant in inside:
            if (priority := self._priority(outcome, variant)) is not None:
                assert isinstance(outcome, UtilityModel)
                logs = log_luck(outcome, priority, variant.name is not None)
                site = self._sites.of[outcome.name]
                fixed[variant.classes] += np.bincount(site, logs, fixed.shape[1])
        for outcome, variant in inside:
            if variant.name is not None:
                self._add_copy(outcome, variant, fixed[variant.classes].max(axis=0) > -np.inf)
        uses = np.reshape(self._uses, (len(self._uses), len(self._of_part))).T
        self.mixing = Mixing(
            self._sites.person,
            self._slot,
            sparse.csr_array(1.0 * uses),
            criteria,
            np.array([fixed[self._of_part], divisor[self._of_part]]),
            sparse.csr_array(1.0 * (np.arange(len(fixed))[:, None] == self._of_part)),
            tuple(combinations([x.name for x in self._sites.criteria if correlated], 2)),
            spec.per_task,
        )
        self.design = replace(design, equations={x.name: x.equation for x in self.outcomes})

    def _priority(self, outcome: OutcomeModel, variant: Variant) -> Array | None:
        each = self._sites.priorities.get(outcome.name)
        return None if each is None else each[variant.classes[0]]

    def _add_odds(self, equation: Equation) -> None:
        self.outcomes.append(_Odds(equation))
        self._slot[equation.name] = np.arange(equation.available.size).reshape(
            -1, len(equation.person)
        )
        self._uses += list(np.eye(equation.index.width, dtype=bool))

    def _add_criteria(self, group: Sequence[Equation], values: Ints) -> None:
        count, patterns = len(self._sites.person), np.unique(values, axis=0)
        patterns = patterns[(patterns != ANY).any(axis=1)]
        for equation, own in zip(group, patterns.T, strict=True):
            answers = np.repeat(np.where(own == ANY, np.nan, own), count)
            repeated = equation.taken(np.tile(np.arange(count), len(own)))
            self.outcomes.append(outcome_model(replace(repeated, answers=answers)))
            self._slot[equation.name] = len(self._uses) * count + np.arange(len(answers))[None]
        self._uses += [(values == pattern).all(axis=1) for pattern in patterns]

    def _add_copy(self, outcome: OutcomeModel, variant: Variant, live: Flags) -> None:
        site, priority = self._sites.of[outcome.name], self._priority(outcome, variant)
        equation = _restricted(copy_for(outcome.equation, variant), live[site], priority)
        self.outcomes.append(type(outcome)(equation))
        self._slot[equation.name] = len(self._uses) * len(live) + site[None]
        self._uses.append(np.isin(self._of_part, variant.classes))

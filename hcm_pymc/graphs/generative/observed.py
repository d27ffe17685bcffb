"""Turn an outcome's distribution into the observed variable of its name.

A missing answer is left out, and not imputed. An outcome with such gaps has a dimension of its own,
``<name>_answer``, and the data ``<name>_answered`` say which observation each answer belongs to.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Conditional
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.host import dimension

# A function of some distributions, as ``.dist()`` makes them, and of further tensors by keyword.
OfParts: TypeAlias = Callable[..., TensorVariable]


class Observed:
    """The observations of one outcome in the current ``pm.Model``.

    Parameters
    ----------
    graph : Graph
    outcome : OutcomeModel
    weights : (persons,) tensor, optional
        The sample weights, which multiply the log-density of each person's answers.
    """

    def __init__(
        self, graph: Graph, outcome: OutcomeModel, weights: TensorVariable | None = None
    ) -> None:
        self._weights = weights
        self._graph, self.outcome, self._equation = graph, outcome, outcome.equation
        self._has_gaps = len(self._equation.answered) < len(self._equation.person)

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The dimension of the answers, and for a ranking that of the alternatives."""
        data, equation = self._graph.data, self._equation
        dim = data.dim(equation)
        if self._has_gaps:
            ids = pm.modelcontext(None).coords[dim]
            dim = dimension(f"{equation.name}_answer", [ids[k] for k in equation.answered])
        return (dim, data.level_dim(equation)) if equation.answers.ndim == 2 else (dim,)

    @cached_property
    def answered(self) -> TensorVariable | None:
        """The observation of each answer, or None if every observation has one."""
        if not self._has_gaps:
            return None
        name = f"{self._equation.name}_answered"
        return self._graph.data.add(name, self._equation.answered, self.dims[0])

    def by_answer(self, x: TensorVariable) -> TensorVariable:
        """Keep those rows of an (observations, ...) tensor that have an answer."""
        return x if self.answered is None else x[self.answered]

    def by_observation(self, answers: TensorVariable, others: TensorVariable) -> TensorVariable:
        """Give each observation its answer, or its entry of `others` if it has none."""
        return answers if self.answered is None else others[self.answered].set(answers)

    def of_answers(self, conditional: Conditional) -> Conditional:
        """Restrict the distribution of all observations to those that have an answer."""
        return conditional if self.answered is None else conditional.taken(self.answered)

    def weights(self) -> TensorVariable | None:
        """Give the sample weight of each answer, or None if all are 1."""
        if self._weights is None:
            return None
        return self.by_answer(self._graph.data.by_observation(self._equation, self._weights))

    def add(self, conditional: Conditional) -> TensorVariable:
        """Add the observed variable, from the distribution of all observations."""
        conditional = self.of_answers(conditional)
        if (weights := self.weights()) is None:
            arguments = {**conditional.tensors, **conditional.options}
            return self._add(partial(conditional.family, **arguments))

        def logp(value: TensorVariable, part: TensorVariable, **given: TensorVariable) -> object:
            return given["weights"] * pm.logp(part, value)

        name = f"Weighted{conditional.family.__name__}"
        return self.add_combined(name, [conditional], logp, lambda x, **_: x, weights=weights)

    def add_combined(
        self,
        family: str,
        parts: Sequence[Conditional],
        logp: OfParts,
        random: OfParts,
        **others: TensorVariable,
    ) -> TensorVariable:
        """Add the observed variable, with a distribution that is made of others.

        ``logp(value, *dists, **others)`` and ``random(*dists, **others)`` get the distributions
        of `parts`. `family` is the name that the drawn graph shows.
        """
        tensors = [*others.values(), *(x for part in parts for x in part.tensors.values())]

        def called(function: OfParts, *inputs: TensorVariable) -> TensorVariable:
            rest = iter(inputs)
            keywords = {name: next(rest) for name in others}
            dists = [x.dist(**{name: next(rest) for name in x.tensors}) for x in parts]
            return function(*dists, **keywords)

        # Every axis of every argument counts as a core axis, so that PyMC broadcasts none of them.
        axes = (",".join(f"a{k}_{j}" for j in range(x.ndim)) for k, x in enumerate(tensors))
        signature = f"({'),('.join(axes)})->({'j' * (len(self.dims) - 1)})"
        make = partial(
            pm.CustomDist,
            dist=lambda *inputs: called(random, *inputs[:-1]),
            logp=lambda value, *inputs: called(partial(logp, value), *inputs),
            signature=signature,
            class_name=family,
        )
        return self._add(lambda name, **arguments: make(name, *tensors, **arguments))

    def _add(self, make: Callable[..., TensorVariable]) -> TensorVariable:
        """Add the answers as data and as a variable, and let formulas that name it read that."""
        data, name = self._graph.data, self._equation.name
        answers = self.outcome.observed
        observed = data.add(f"{name}_observed", answers, self.dims)
        node = make(name, observed=observed, dims=self.dims)
        if answers.ndim == 1:
            # Where a cause has no answer, neither have its effects, so any valid answer will do.
            filler = pt.full((data.length(data.dim(self._equation)),), answers[0], dtype=node.dtype)
            data.answers[name] = self.by_observation(node, filler)
        return node

"""The likelihood of any model: given the latents the answers are independent, so sum over those."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError
from hcm_pymc.core.likelihoods.base import Accuracy, Likelihood
from hcm_pymc.core.likelihoods.quadrature.class_mixture import bundled
from hcm_pymc.core.likelihoods.factor_table import Cells, lay_out
from hcm_pymc.core.likelihoods.direct import Direct
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.quadrature.grid import fixed_grid, suit_grid
from hcm_pymc.core.likelihoods.quadrature.integral import Integral
from hcm_pymc.core.likelihoods.quadrature.adaptive_sobol import Keys, person_keys
from hcm_pymc.core.likelihoods.quadrature.rule import MOST_IN_ALL, MOST_NODES, Request, Rule
from hcm_pymc.core.likelihoods.quadrature.sobol_counts import suit_points
from hcm_pymc.core.likelihoods.propensities import places_within
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.spec.model import Options

# The nodes at which a grid gives way to Sobol points, by dimensions. Attitudes get more, since
# their items cost nothing on a grid.
_GRID_FOR_TASTES, _GRID_FOR_ATTITUDES = {1: 4096, 2: 1200}, {1: 4096, 2: 8192, 3: 24000}


class Rules:
    """Chooses the rule for the pieces that depend on the latents."""

    def __init__(self, expansion: Expansion, cells: Cells, options: Options) -> None:
        self._expansion, self._cells = expansion, cells
        self._nodes, self._points = options.grid_nodes, options.sobol_points
        self.is_fixed = bool(self._nodes or self._points)
        size, persons = expansion.size, len(expansion.design.weights)
        count = int(self._nodes) ** size if self._nodes else int(self._points or 0)
        if count > MOST_NODES or count * persons > MOST_IN_ALL:
            asked = f"grid_nodes={self._nodes}" if self._nodes else f"sobol_points={self._points}"
            raise SpecificationError(
                f"{asked} makes {count:,} nodes in {size} dimensions for each of {persons:,} "
                f"persons, and the limits are {MOST_NODES:,} for one and {MOST_IN_ALL:,} in all. "
                "Leave it out, and a few hundred Sobol points are placed on each person's "
                'posterior; or use likelihood="augmented", which needs no rule.'
            )

    @cached_property
    def _on_grid(self) -> Integral:
        return Integral(self._expansion, self._cells, on_grid=True)

    @cached_property
    def _on_points(self) -> tuple[Integral, Keys]:
        integral = Integral(self._expansion, self._cells, on_grid=False)
        return integral, person_keys(self._expansion.design)

    def suit(self, request: Request, automatic: bool = False) -> Rule:
        """Give the analyst's rule, or else a grid if a small one will do, or else points."""
        nodes, points = (None, None) if automatic else (self._nodes, self._points)
        size, located = self._expansion.size, self._expansion.located
        tabulates = located == size and not any(self._expansion.structure.paths.values())
        most = (_GRID_FOR_ATTITUDES if tabulates else _GRID_FOR_TASTES).get(size)
        if request.effort != "least":
            if nodes:
                return fixed_grid(self._on_grid, request.q, nodes)
            if most and not points and (rule := suit_grid(self._on_grid, request, most)):
                return rule
        return suit_points(*self._on_points, request, points)


class QuadratureLikelihood(Likelihood):
    """Pieces without latents are evaluated directly. For the others, call `suited` first."""

    def __init__(self, expansion: Expansion, options: Options, name: str = "quadrature") -> None:
        cells = lay_out(expansion, options.mvncd)
        normal = cells.dimension > 0
        super().__init__(
            expansion.design, options.mvncd, cells.person[normal], cells.dimension[normal]
        )
        self.name, self._expansion = name, expansion
        varies = np.diff(cells.cell_start) > np.diff(cells.piece_start)
        self.mixing, steady = expansion.mixing, None
        if self.mixing:  # the pieces of a site stay together
            site, inside = cells.slot % len(self.mixing.person), cells.slot >= 0
            steady = np.bincount(site, varies & inside, len(self.mixing.person)) == 0
            varies |= inside & ~steady[site]
        direct = cells.take(np.flatnonzero(~varies))
        self._direct = Direct(direct, len(self.weights), self.mixing, steady)
        self._cell_weights = self.weights[self._direct.person_of_cell]
        self.adapts = bool(varies.any())
        self._has_rectangles = bool(normal[varies].any())
        self.rule: Rule | None = None
        self._integrated = np.bincount(cells.person[varies], minlength=len(self.weights)) > 0
        if self.adapts:
            cells = cells.take(np.flatnonzero(varies))
            cells = bundled(cells, self.mixing) if self.mixing else cells
            self.rules = Rules(expansion, cells, options)

    @property
    def accuracy(self) -> Accuracy:
        """The error of its rule, at the point that it was suited to."""
        return self.rule.accuracy if self.rule else Accuracy()

    def _method(self, **sampling: Any) -> methods.Method | None:
        if not len(self._owner):
            return None
        return methods.resolve(self.mvncd, *self._span, at_nodes=self._has_rectangles, **sampling)

    def suited(
        self,
        point: Array,
        effort: str = "fine",
        around: Sequence[Array] = (),
        automatic: bool = False,
    ) -> Self:
        """Choose the rule; if `automatic`, whatever the analyst asked for."""
        if not self.adapts:
            return self
        q, *others = map(self._expansion.program, [point, *around])
        suited = copy.copy(self)
        request = Request(q, others, effort, self._method(), self.weights)
        suited.rule = self.rules.suit(request, automatic)
        return suited

    def finer(self) -> Self | None:
        """Give a copy on more Sobol points."""
        if not self.rule or not self.rule.finer:
            return None
        other = copy.copy(self)
        other.rule = self.rule.finer()
        return other

    def _shares(self, parameters: Array) -> Array:
        rows = self._direct.cells.map(self._expansion.program(parameters))[0]
        return self._direct.shares(rows, self._method())

    def expected(self, parameters: Array) -> Self:
        """Give the expected complete log-likelihood of classes that have no latents."""
        assert self.mixing and not self.adapts
        other = copy.copy(self)
        other._direct = copy.copy(self._direct)
        other._direct.mixing = replace(self.mixing, held=self._shares(parameters))
        return other

    def class_probabilities(self, parameters: Array) -> Array:
        """Give the (sites, classes) posterior. With latents, no other thread may be using it."""
        assert self.mixing
        if not self.adapts:
            return np.asarray((self.mixing.of_class @ self._shares(parameters)).T)
        person, fixed = self.mixing.person, self.mixing.log_fixed[0]
        turn, whole = places_within(person), fixed.copy()
        q, logs = self._expansion.program(parameters), []
        # The likelihood with one site of each person held to each class in turn.
        for parts in self.mixing.of_class.toarray():
            logs.append(np.empty(len(person)))
            for sites in (np.flatnonzero(turn == t) for t in range(turn.max() + 1)):
                try:
                    fixed[np.ix_(parts == 0, sites)] = -np.inf
                    logs[-1][sites] = self._unweighted(q)[person[sites]]
                finally:
                    fixed[:, sites] = whole[:, sites]
        return np.asarray(softmax(np.column_stack(logs), axis=1))

    def mean_errors(self, parameters: Array) -> Array:
        """Give the (persons, attitudes) posterior means of the attitudes' errors."""
        q, located = self._expansion.program(parameters), self._expansion.located
        means = np.zeros((len(self.weights), located))
        if rule := self._rule():
            persons, integral = rule.integral.persons, rule.integral
            found = integral.moments(q, rule.nodes_at(q), self._method())[1] - integral.means(q)
            means[persons] = found[: len(persons), :located]
        return means

    def _finish(self, logs: Array, q: Array) -> tuple[Array, Array]:
        """Give the persons' logs of integrals, and the slopes of their constant."""
        rule: Any = self.rule
        slopes = np.zeros(len(q))
        slopes[self._expansion.log_normaliser] = len(rule.nodes.points) > 0
        constant = slopes @ q + len(self._expansion.tilts) * math.log(2)
        return logs + constant * self._integrated, slopes

    def _rule(self) -> Rule | None:
        assert self.rule or not self.adapts, "the likelihood is not yet suited to a point"
        return self.rule

    def by_person(self, parameters: Array) -> Array:
        """Return each person's log-likelihood, times their weight."""
        return self._unweighted(self._expansion.program(parameters)) * self.weights

    def _unweighted(self, q: Array) -> Array:
        method = self._method()
        logp = self._direct.run(self._direct.cells.map(q)[0], method)[0]
        if rule := self._rule():
            logp += self._finish(rule.by_person(q, method), q)[0]
        return logp

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Return the whole log-likelihood and its gradient."""
        q, pullback = self._expansion.program.with_pullback(parameters)
        value, gradient, method = 0.0, np.zeros(len(q)), self._method()
        if len(self._direct.cells) or self.mixing:
            rows, to_quantities = self._direct.cells.map(q)
            logp, slopes = self._direct.run(rows, method)
            value, gradient = float(logp @ self.weights), to_quantities(slopes * self._cell_weights)
        if rule := self._rule():
            logs, own = rule.with_gradient(q, method)
            logp, slopes = self._finish(logs, q)
            value += float(logp @ self.weights)
            gradient += own + slopes * (self.weights @ self._integrated)
        return value, pullback(gradient)

    def with_scores(self, parameters: Array, **sampling: Any) -> tuple[Array, Array]:
        """Return `by_person` and its Jacobian, (persons, parameters). `sampling` is for "qmc"."""
        q, jacobian = self._expansion.program.with_jacobian(parameters)
        method = self._method(**sampling)
        logp, slopes = self._direct.run(self._direct.cells.map(q)[0], method)
        scores = self._direct.scores(slopes, q) @ jacobian
        if rule := self._rule():
            logs, own = rule.with_scores(q, method)
            integrals, slopes = self._finish(logs, q)
            logp += integrals
            scores += own @ jacobian + np.outer(self._integrated, slopes @ jacobian)
        return logp * self.weights, scores * self.weights[:, None]

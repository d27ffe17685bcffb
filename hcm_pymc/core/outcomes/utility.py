"""What choices and rankings share: a utility for each alternative, of which differences count."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.parameters.blocks import Block, Derived, Polynomial, Values
from hcm_pymc.core.parameters.coefficients import coefficient_labels, slopes
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import Rows, constant

# Cost may matter little, and then everything else is worth a lot of money.
_WTP_WIDTH = 3.0


class Contests(NamedTuple):
    """In each of some tasks, the `winners` all beat the `losers`: (contests, width) flags."""

    task: Ints
    winners: Flags
    losers: Flags

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Put each loser's utility, less a winner's, below zero."""
        contest, winner = np.nonzero(self.winners)
        pair, loser = np.nonzero(self.losers[contest])
        lower, upper = (constant(np.full(len(pair), x), position) for x in (-np.inf, 0.0))
        return Rows(self.task[contest[pair]], loser, winner[pair], lower, upper)

    def by_size(self) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Group those of one size. Gives their tasks, and the places of winners and losers."""
        width = self.winners.shape[1]
        sizes = self.winners.sum(axis=1) * width + self.losers.sum(axis=1)
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            winners, losers = (np.nonzero(x[chosen])[1].reshape(len(chosen), -1) for x in self[1:])
            yield self.task[chosen], winners, losers


class UtilityModel(OutcomeModel):
    """An outcome with an index for each alternative."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        if (cost := equation.cost) is not None:
            in_money = coefficient_labels(self.name, self.index, "wtp")
            self.coefficients = [*in_money[:cost], self.coefficients[cost], *in_money[cost + 1 :]]

    def moments(self) -> tuple[Array, Array]:
        """Give each column's mean by alternative, and its typical difference within a task.

        Neither depends on the order of the alternatives or on the answers.
        """
        available, matrix = self.equation.available, self.index.matrix.tocsc()
        options, offered = available.sum(axis=1), np.maximum(available.sum(axis=0), 1)
        means, sizes = np.zeros((self.index.width, matrix.shape[1])), np.zeros(matrix.shape[1])
        for k, term in enumerate(self.index.terms):
            x = matrix[:, [k]].toarray().reshape(available.shape)
            means[:, k] = x.sum(axis=0) / offered
            if not term.latents and self.spec.constants:
                x = (x - means[:, k]) * available
            within = (x - (x.sum(axis=1) / options)[:, None]) * available
            if term.of_alternative:
                within = x
            # The sd of a difference of two alternatives, among the tasks that offer a choice.
            sizes[k] = np.sqrt(2 * np.sum(within**2) / max(np.sum(options - 1), 1))
        return means, np.where(sizes > 1e-10 * np.abs(means).max(axis=0), sizes, 0.0)

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Make the coefficients. The constants come first, for alternatives 1, 2 and so on."""
        (means, sizes), cost = self.moments(), self.equation.cost
        means, centres = means[:, [k for k, _ in self.index.columns]] * self.index.enters, {}
        for k in (k for k, term in enumerate(self.index.terms) if term.is_constant):
            gaps = means[0] - means[k + 1]
            centres[k] = self._mean_index(gaps * (np.arange(len(gaps)) != cost), latent_means)
            if cost is not None:
                centres[k].append((gaps[cost], ()))
        blocks = (
            self._coefficient_blocks(sizes, centres)
            if cost is None
            else self._in_money(cost, self.units(sizes), centres)
        )
        if self.equation.scale is not None:
            blocks.append(slopes(self.name, "scale", self.equation.scale, "log scale"))
        return blocks

    def _in_money(self, cost: int, units: Array, centres: Mapping[int, Polynomial]) -> list[Block]:
        money = np.where(np.arange(len(units)) == cost, 1.0, _WTP_WIDTH / units[cost])
        parameters = self._parameters(units * money, centres)
        names = [term.name for term in self.index.terms]
        others = [k for k in range(len(names)) if k != cost]
        return [
            Block(f"{self.name}_coef", [names[cost]], [parameters[cost]]),
            Block(f"{self.name}_wtp", [names[k] for k in others], [parameters[k] for k in others]),
            *self._taste_blocks(parameters, self.unit * _WTP_WIDTH / units[cost]),
        ]

    def contests(self) -> Contests:
        """Let the chosen alternative beat the others, in the tasks that have others."""
        task = self.equation.answered
        winners = np.arange(self.index.width) == self.equation.answers[task, None]
        losers = self.equation.available[task] & ~winners
        kept = losers.any(axis=1)
        return Contests(task[kept], winners[kept], losers[kept])

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Give those of the contests."""
        return self.contests().rows(position)

    def index_at(
        self, values: Values, latents: Mapping[str, Array], departures: Mapping[str, Any]
    ) -> Array:
        """Compute the utilities, times the scale."""
        index = super().index_at(values, latents, departures)
        if self.equation.scale is None:
            return index
        log_scale = self.equation.scale.matrix @ np.array([values[x] for x in self.scales])
        return np.asarray(index * np.exp(log_scale)[:, None])

    def expected_best(self, index: Array, values: Values) -> Array:
        """Give the mean of the highest utility, but for a constant; -inf is not available."""
        return np.asarray(logsumexp(index, axis=1))

    def answer(self, propensity: Array, values: Values) -> Array:
        """Take the highest available utility."""
        return np.where(self.equation.available, propensity, -np.inf).argmax(axis=1).astype(float)

"""Multinomial probit: every other available utility, less the chosen one, is below zero."""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.graph.blocks import Block, Polynomial, Values
from hcm_pymc.graph.coefficients import coefficients, mean_index
from hcm_pymc.graph.outcomes.base import OutcomeModel, Rows, constant

# So that a difference of two utilities has variance 1.
_ERROR_VARIANCE = 0.5


class ProbitChoiceModel(OutcomeModel):
    """A choice with independent normal errors."""

    def _moments(self) -> tuple[Array, Array]:
        """Give each column's mean by alternative, and its typical difference within a task.

        Neither depends on the order of the alternatives or on the answers.
        """
        available, matrix = self.equation.available, self.index.matrix.tocsc()
        options, offered = available.sum(axis=1), np.maximum(available.sum(axis=0), 1)
        means, sizes = np.zeros((self.index.width, matrix.shape[1])), np.zeros(matrix.shape[1])
        for k, term in enumerate(self.index.terms):
            x = matrix[:, [k]].toarray().reshape(available.shape)
            means[:, k] = x.sum(axis=0) / offered
            if term.latent is None and self.equation.spec.constants:  # type: ignore[attr-defined]
                x = (x - means[:, k]) * available
            within = (x - (x.sum(axis=1) / options)[:, None]) * available
            # The sd of a difference of two alternatives, among the tasks that offer a choice.
            sizes[k] = np.sqrt(2 * np.sum(within**2) / max(np.sum(options - 1), 1))
        return means, np.where(sizes > 1e-10 * np.abs(means).max(axis=0), sizes, 0.0)

    def blocks(self, latent_means: Mapping[str, Polynomial]) -> list[Block]:
        """Make the coefficients. The constants come first, for alternatives 1, 2 and so on."""
        means, sizes = self._moments()
        centres = {
            k: mean_index(self.name, self.index, means[0] - means[k + 1], latent_means)
            for k, term in enumerate(self.index.terms)
            if term.is_constant
        }
        return [coefficients(self.name, self.index, sizes, centres=centres)]

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Give one difference for each available alternative that was not chosen."""
        answers, width = self.equation.answers, self.index.width
        rivals = self.equation.available & (np.arange(width) != answers[:, None])
        task, rival = np.nonzero(rivals & ~np.isnan(answers)[:, None])
        chosen = answers[task].astype(int)
        index = self.index.matrix[task * width + rival] - self.index.matrix[task * width + chosen]
        place = np.arange(len(task)) - np.searchsorted(task, task)
        lags = [np.flatnonzero(place >= lag) for lag in range(width - 1)]
        pairs = np.concatenate([[later, later - lag] for lag, later in enumerate(lags)], axis=1)
        covariance = constant(_ERROR_VARIANCE * (1 + (pairs[0] == pairs[1])), position)
        lower, upper = (constant(np.full(len(task), x), position) for x in (-np.inf, 0.0))
        return Rows(task, index, lower, upper, pairs, covariance)

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Take the highest available utility."""
        utility = rng.normal(index, np.sqrt(_ERROR_VARIANCE))
        return np.where(self.equation.available, utility, -np.inf).argmax(axis=1).astype(float)

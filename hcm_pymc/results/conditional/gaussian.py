"""Draw each person's latents given their answers, where only the full likelihood exists.

In such a model the latents t are normal with the mean m and the covariance R, and a person's
propensities are y = c + L t + error, with errors of the covariance S. So y is normal with the
covariance V = L R L' + S, and the answers confine it to a rectangle. The chain draws y there by
Gibbs sampling. Given y, the latents are exactly normal:

    mean = m + R L' V^-1 (y - c - L m),    covariance = R - R L' V^-1 L R.

This holds for errors that correlate with a latent, for counts, and for scores, which have no error.
A skew is one more propensity, which is known to be positive.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.gaussian.ties import orders_of
from hcm_pymc.core.likelihoods.indexing import starts
from hcm_pymc.core.likelihoods.propensities import Propensities, all_propensities
from hcm_pymc.core.likelihoods.terms import joined
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.representation import constant
from hcm_pymc.design.design import Design
from hcm_pymc.kernels.gibbs import sweep
from hcm_pymc.results.conditional.chain import Chain, carried
from hcm_pymc.results.conditional.variables import PersonVariables

# Added to the variances of the latents, so that one which a score fixes does not seem to be stuck.
_LEAST_VARIANCE = 1e-20


class _Group(NamedTuple):
    """Persons with equally many propensities, and their runs of rows and of matrix entries."""

    persons: Ints
    rows: slice
    entries: slice


def _propensities(expansion: Expansion) -> Propensities:
    """List the propensities, with those of skew even for persons who answered nothing."""
    found = all_propensities(expansion)
    everyone = np.arange(len(expansion.design.weights))
    others = np.setdiff1d(everyone, found.person[found.is_skew])
    lower, upper, ones = (
        constant(np.full(len(others), x), expansion.position) for x in (0, np.inf, 1)
    )
    yes = np.ones(len(others), dtype=bool)
    for terms in expansion.skew_terms(others):
        rows = len(found.person) + np.arange(len(others))
        added = (terms._replace(row=rows[terms.row]), np.column_stack([rows, rows]), ones)
        found = joined(
            [found, Propensities(others, rows, rows, ~yes, yes, yes, lower, upper, *added)]
        )
    return found


class GaussianChain(Chain):
    """A chain over the propensities of a design's persons, none of whom has an open tie."""

    def __init__(self, core: ModelCore, design: Design, rng: np.random.Generator) -> None:
        outcomes = [outcome_model(equation) for equation in design.equations.values()]
        self._expansion = Expansion(design, outcomes, core.parameters, core.spec, "full")
        self._variables, self._rng = PersonVariables(core, design), rng
        self._all = every = _propensities(self._expansion)
        persons = len(design.weights)
        self._means = self._expansion.means(np.arange(persons))
        # The rows that say something of the latents, sorted by how many their person has and then
        # by person. Each person's matrix is then a block on the diagonal of one sparse matrix.
        kept = np.flatnonzero(every.has_latents)
        counts = np.bincount(every.person[kept], minlength=persons)
        self._rows = kept[np.lexsort((every.person[kept], counts[every.person[kept]]))]
        order = np.argsort(counts, kind="stable")
        first_row, widths = starts(counts[order]), counts[every.person[self._rows]]
        self._row_start = starts(widths)
        # For each row, the first column of its block.
        block_start = np.repeat(first_row[:-1], counts[order])
        shift = np.repeat(self._row_start[:-1] - block_start, widths)
        self._columns = np.arange(self._row_start[-1]) - shift
        self._groups = []
        for count in np.unique(counts[counts > 0]):
            first, end = np.searchsorted(counts[order], [count, count + 1])
            rows = slice(first_row[first], first_row[end])
            entries = slice(self._row_start[rows.start], self._row_start[rows.stop])
            self._groups.append(_Group(order[first:end], rows, entries))
        # Where each covariance of two errors is added: once, and again in the other triangle.
        place = np.full(len(every.person), -1)
        place[self._rows] = np.arange(len(self._rows))
        i, j = place[every.pairs].T
        own, mirrored = np.flatnonzero(i >= 0), np.flatnonzero((i >= 0) & (i != j))
        i, j = np.append(i[own], j[mirrored]), np.append(j[own], i[mirrored])
        self._covariances = np.append(own, mirrored)
        self._covariance_entries = self._row_start[i] + j - block_start[i]
        self._propensities, self._limits = np.zeros(len(kept)), np.zeros((2, len(kept)))

    def move_to(self, point: Array) -> None:
        """Compute the distribution of the propensities, and that of the latents given them."""
        expansion, every, size = self._expansion, self._all, self._expansion.size
        self._point, q = point, expansion.quantities(point)
        own = [
            x.limits(q, expansion.position)[0].ravel() for x in expansion.outcomes if x.own_limits
        ]
        extended = np.concatenate([q, *own])
        lower, upper, covariances = (
            x.multiplier * extended[x.position]
            for x in (every.lower, every.upper, every.covariance)
        )
        limits = np.array([lower[self._rows], upper[self._rows]])
        self._propensities = carried(self._propensities, self._limits, limits)
        self._limits = limits
        terms = every.terms
        slopes = np.bincount(
            terms.row * (1 + size) + terms.feature,
            terms.multiplier * extended[terms.position],
            len(every.person) * (1 + size),
        ).reshape(-1, 1 + size)[self._rows]
        # The attitudes come first in t. The rest of it is standard normal.
        persons, attitudes = len(expansion.design.weights), expansion.attitudes
        self._prior_mean, prior_root = np.zeros((persons, size)), np.eye(size)
        prior_root[:attitudes, :attitudes] = q[expansion.cholesky]
        for a, mean in enumerate(self._means):
            self._prior_mean[:, a] = mean @ q
        prior, person = prior_root @ prior_root.T, every.person[self._rows]
        self._centre = slopes[:, 0] + np.sum(slopes[:, 1:] * self._prior_mean[person], axis=1)
        # It starts as S, and each group then puts its V^-1 there.
        self._precision = np.bincount(
            self._covariance_entries, covariances[self._covariances], len(self._columns)
        ).astype(float)
        self._linear, self._gains = np.zeros(len(self._rows)), []
        posterior = np.tile(prior, (persons, 1, 1))
        for members, rows, entries in self._groups:
            loadings = slopes[rows, 1:].reshape(len(members), -1, size)
            cross, shape = loadings @ prior, (*loadings.shape[:2], -1)
            inverse = np.linalg.inv(cross @ loadings.mT + self._precision[entries].reshape(shape))
            self._precision[entries] = inverse.ravel()
            self._linear[rows] = (inverse @ self._centre[rows].reshape(shape)).ravel()
            self._gains.append(cross.mT @ inverse)
            posterior[members] -= self._gains[-1] @ cross
        variances, axes = np.linalg.eigh(posterior)
        self._root = axes * np.sqrt(np.maximum(variances, 0) + _LEAST_VARIANCE)[:, None]

    def advance(self, steps: int) -> Array:
        """Sweep over the propensities `steps` times, and give a draw of t given them."""
        precision = self._precision, self._columns, self._row_start
        sweep(precision, self._linear, self._limits, self._propensities, steps, self._rng)
        normal = self._rng.standard_normal(self._prior_mean.shape)
        self._latents = self._prior_mean + np.einsum("pij,pj->pi", self._root, normal)
        surprise = self._propensities - self._centre
        for (members, rows, _), gain in zip(self._groups, self._gains, strict=True):
            own = surprise[rows].reshape(len(members), -1)
            self._latents[members] += np.einsum("pij,pj->pi", gain, own)
        return np.asarray(self._latents.ravel())

    def variables(self) -> dict[str, NDArray[np.generic]]:
        """Give the latents and the random coefficients."""
        t = dict(zip(self._expansion.names, self._latents.T, strict=True))
        return self._variables.of_own_parts(self._point, t, self._rng)


class TiedChain(Chain):
    """A chain for a model in which some probit rankings have ties that make no single rectangle.

    Each order that breaks a person's ties has a chain of its own. One of them is picked for each
    draw, in proportion to its likelihood.
    """

    def __init__(self, core: ModelCore, rng: np.random.Generator) -> None:
        design, self._rng = core.design, rng
        orders, self._person = orders_of(design, core.outcomes)
        self._likelihood = core.likelihood_of(orders, kind="full")
        # Transposed, so that the flags also broadcast over the (tasks, alternatives) of a ranking.
        others = {
            name: replace(
                x, answers=np.where(np.isin(x.person, self._person), np.nan, x.answers.T).T
            )
            for name, x in design.equations.items()
        }
        self._others = GaussianChain(core, replace(design, equations=others), rng)
        self._orders = GaussianChain(core, orders, rng)

    def move_to(self, point: Array) -> None:
        """Move both chains, and weigh the orders."""
        self._others.move_to(point)
        self._orders.move_to(point)
        self._log_weights = self._likelihood.by_person(point)

    def advance(self, steps: int) -> Array:
        """Advance both chains."""
        return np.append(self._others.advance(steps), self._orders.advance(steps))

    def variables(self) -> dict[str, NDArray[np.generic]]:
        """Give the variables, with those of one order for each person who has ties."""
        # The order with the highest log weight plus a Gumbel error is a draw by the weights.
        ranked = np.lexsort((-self._rng.gumbel(self._log_weights), self._person))
        persons, first = np.unique(self._person[ranked], return_index=True)
        found = self._others.variables()
        for name, values in self._orders.variables().items():
            found[name][persons] = values[ranked[first]]
        return found

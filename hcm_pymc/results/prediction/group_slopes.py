"""What a person's groups add to their coefficients, for `Fit.individual_tastes`.

With ``cost + (0 + cost | region)``, a person's coefficient of cost includes the effect of their
region. If their tasks lie in several levels of a group, it has the mean effect over those tasks.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.pools import Pool


class GroupSlopes:
    """The effects of groups on the coefficients of an outcome's `terms`, which are given by name.

    Attributes
    ----------
    varies : (terms,) bool
        Whether any group has effects on the term.
    """

    def __init__(self, outcome: OutcomeModel, terms: Sequence[str], persons: int) -> None:
        self._outcome, self._shape = outcome, (persons, len(terms))
        pools = (x for x in outcome.pools.all if x.group and x.term.name in terms)
        self._pools = [(terms.index(x.term.name), x, self._shares(x)) for x in pools]
        self.varies = np.isin(np.arange(len(terms)), [place for place, *_ in self._pools])

    def _shares(self, pool: Pool) -> sparse.csr_array:
        """Give the (persons, levels) shares of each person's rows that are in a pool's levels."""
        index = self._outcome.index
        for inputs in index.inputs:
            if 0 <= pool.columns[0] - inputs.first_term < len(inputs.formula.terms):
                (group,) = (x for x in inputs.formula.groups.values() if x.name == pool.group)
                entries = group.dummies(inputs.values).tocoo()
                person = self._outcome.equation.person[inputs.rows[entries.row] // index.width]
                shares = 1 / np.bincount(person)[person]
                shape = (self._shape[0], len(pool.columns))
                return sparse.csr_array((shares, (person, entries.col)), shape)
        # The alternative that has the pool is available in no task of these data.
        return sparse.csr_array((self._shape[0], len(pool.columns)))

    def at(self, slopes: Sequence[Array]) -> Array:
        """Give the (persons, terms) sums, from a result of `OutcomeModel.slopes`."""
        total = np.zeros(self._shape)
        for place, pool, shares in self._pools:
            total[:, place] += shares @ np.array([slopes[k] for k in pool.columns])
        return total

    def moments(self, values: Mapping[str, float]) -> tuple[Array, Array]:
        """Give the sums' means and variances, with a new level's effect as in its population."""
        means, variances = np.zeros((2, *self._shape))
        for place, pool, shares in self._pools:
            labels = [self._outcome.coefficients[k] for k in pool.columns]
            means[:, place] += shares @ np.array([values.get(x, 0.0) for x in labels])
            is_new = np.array([x not in values for x in labels])
            variances[:, place] += values[pool.sd] ** 2 * (shares.power(2) @ is_new)
        return means, variances

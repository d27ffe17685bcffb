"""The likelihood given each person's latents, for ``likelihood="augmented"``.

Nothing is integrated. The sampler draws independent standard normal *errors* for each person along
with the parameters, which is the non-centred form. The errors give the latents t (see `expansion`),
t gives the features, and those give the inputs of the factors, which `direct` evaluates. The
errors' own prior is left to the caller.
"""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.direct import Direct
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.factor_layout import lay_out
from hcm_pymc.core.structure.random_coefficients import half_normal
from hcm_pymc.kernels.mvncd import methods


class _Slopes(NamedTuple):
    """Each person's log-likelihood, and its derivatives.

    Attributes
    ----------
    logp : (persons,)
    entries : (entries,)
        The derivatives in the entries of the factor table.
    errors : (persons, dimensions)
        The derivatives in the errors.
    means : (persons, attitudes)
        The derivatives in the attitudes' means.
    shared : (persons, shared)
        The derivatives in the attitudes' Cholesky factor, and then in the rates of the
        exponentials.
    """

    logp: Array
    entries: Array
    errors: Array
    means: Array
    shared: Array


class Augmented:
    """The log-likelihood as a function of the parameters and of the (persons, dimensions) errors.

    `expansion` must have the form "generative". `names` has the name of each dimension.
    """

    def __init__(self, expansion: Expansion, mvncd: str) -> None:
        table, persons = lay_out(expansion, mvncd), len(expansion.design.weights)
        self._expansion = expansion
        self._direct = Direct(table, persons, expansion.class_sum)
        self.names = expansion.names
        self._feature_count = 1 + expansion.size + len(expansion.powers)
        # For each entry: its place in the flattened (persons, features) array, and its input. An
        # input starts at each entry on the constant.
        self._feature_index = self._direct.person_of_entry * self._feature_count + table.feature
        self._input = np.cumsum(table.feature == 0) - 1
        self._means = expansion.means(np.arange(persons))
        # The positions of the quantities that turn errors into features, alike for all persons.
        self._shared = np.concatenate([expansion.cholesky.ravel(), expansion.rates.ravel()])
        sizes = table.dimension[table.dimension > 0]
        self._mvncd = (mvncd, int(sizes.min()), int(sizes.max())) if len(sizes) else None

    def _latents(self, q: Array, errors: Array) -> tuple[Array, Array, Array, Array]:
        """Turn the errors into latents and features. Each result has a row for each person.

        Returns t, the derivatives of its half-normal elements in their errors, the factor
        exp(rate . t) of each nonlinear feature (1 if it has none), and all features.
        """
        expansion, (persons, size) = self._expansion, errors.shape
        attitudes = expansion.attitudes
        first_exponential = self._feature_count - len(expansion.rates)
        t, cholesky, rates = errors.copy(), q[expansion.cholesky], q[expansion.rates]
        t[:, expansion.half_normal], d_half = half_normal(errors[:, expansion.half_normal])
        t[:, :attitudes] = errors[:, :attitudes] @ cholesky.T
        for a, mean in enumerate(self._means):
            t[:, a] += mean @ q
        exponentials = np.ones((persons, len(expansion.powers)))
        exponentials[:, first_exponential - 1 - size :] = np.exp(t @ rates.T)
        nonlinear = exponentials * np.prod(t[:, None] ** expansion.powers, axis=2)
        return t, d_half, exponentials, np.column_stack([np.ones(persons), t, nonlinear])

    def _method(self) -> methods.Method | None:
        return methods.resolve(*self._mvncd) if self._mvncd else None

    def _inputs(self, parameters: Array, errors: Array) -> Array:
        """Return the inputs of all factors."""
        q = self._expansion.quantities(parameters)
        terms = (
            self._direct.table.entries(q)[0]
            * self._latents(q, errors)[3].ravel()[self._feature_index]
        )
        return np.bincount(self._input, terms).astype(float)

    def by_person(self, parameters: Array, errors: Array) -> Array:
        """Return each person's log-likelihood."""
        return np.asarray(self._direct.run(self._inputs(parameters, errors), self._method())[0])

    def class_probabilities(self, parameters: Array, errors: Array) -> Array:
        """Return the (units, classes) posterior probabilities, given the errors."""
        class_sum, inputs = self._expansion.class_sum, self._inputs(parameters, errors)
        assert class_sum
        return np.asarray((class_sum.of_class @ self._direct.shares(inputs, self._method())).T)

    def _slopes(self, q: Array, entries: Array, errors: Array) -> _Slopes:
        """Evaluate the factors, and carry their derivatives back through the features and t."""
        expansion, (persons, size) = self._expansion, errors.shape
        attitudes = expansion.attitudes
        first_exponential = self._feature_count - len(expansion.rates)
        t, d_half, exponentials, features = self._latents(q, errors)
        cholesky = q[expansion.cholesky]
        rates = q[expansion.rates]
        by_entry = features.ravel()[self._feature_index]
        inputs = np.asarray(np.bincount(self._input, entries * by_entry), dtype=float)
        logp, slopes = self._direct.run(inputs, self._method())

        slopes = slopes[self._input]
        sums = np.bincount(self._feature_index, slopes * entries, features.size)
        d_features = sums.reshape(features.shape)
        d_exponent = (d_features * features)[:, first_exponential:]
        d_t = d_features[:, 1 : 1 + size] + d_exponent @ rates
        # The product rule, for each nonlinear feature f that has a power of t[a].
        for f, a in np.argwhere(expansion.powers).tolist():
            lowered = np.prod(t ** (expansion.powers[f] - (np.arange(size) == a)), axis=1)
            d_t[:, a] += (
                d_features[:, 1 + size + f] * exponentials[:, f] * expansion.powers[f, a] * lowered
            )
        d_means, d_errors = d_t[:, :attitudes], d_t.copy()
        d_errors[:, :attitudes] = d_means @ cholesky
        d_errors[:, expansion.half_normal] *= d_half
        pairs = ((d_means, errors[:, :attitudes]), (d_exponent, t))
        shared = [(x[:, :, None] * y[:, None]).reshape(persons, -1) for x, y in pairs]
        return _Slopes(logp, slopes * by_entry, d_errors, d_means, np.hstack(shared))

    def with_gradient(self, parameters: Array, errors: Array) -> tuple[float, Array, Array]:
        """Return the whole log-likelihood, and its gradients in the parameters and the errors."""
        q, pullback = self._expansion.quantities.with_pullback(parameters)
        entries, to_quantities = self._direct.table.entries(q)
        d = self._slopes(q, entries, errors)
        d_shared = np.bincount(self._shared, d.shared.sum(axis=0), len(q))
        gradient = to_quantities(d.entries) + d_shared
        for a, mean in enumerate(self._means):
            gradient += d.means[:, a] @ mean
        return float(d.logp.sum()), pullback(gradient), d.errors

    def with_scores(self, parameters: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Return each person's log-likelihood, and its derivatives in the parameters and errors."""
        q, jacobian = self._expansion.quantities.with_jacobian(parameters)
        d = self._slopes(q, self._direct.table.entries(q)[0], errors)
        scores = jacobian.chain(self._direct.scores(d.entries, q))
        scores += d.shared @ jacobian.shared[self._shared]
        for a, mean in enumerate(self._means):
            scores += d.means[:, [a]] * jacobian.chain(mean)
        return d.logp, scores, d.errors

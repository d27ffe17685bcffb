"""The likelihood given each person's latents, which are sampled as standard normal errors."""

from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.factor_table import lay_out
from hcm_pymc.core.likelihoods.direct import Direct
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.structure.random_coefficients import half_normal
from hcm_pymc.kernels.mvncd import methods


class _Slopes(NamedTuple):
    """Each person's log-likelihood, and its derivatives."""

    logp: Array
    cells: Array
    errors: Array  # (persons, coordinates)
    means: Array  # (persons, attitudes)
    shared: Array  # (persons, entries of the attitudes' factor and of the growths)


class Augmented:
    """The errors are (persons, coordinates), with the coordinates of `names`."""

    def __init__(self, expansion: Expansion, mvncd: str) -> None:
        cells, persons = lay_out(expansion, mvncd), len(expansion.design.weights)
        self._expansion, self._direct, self.names = (
            expansion,
            Direct(cells, persons, expansion.mixing),
            expansion.names,
        )
        self._features = 1 + expansion.size + len(expansion.powers)
        self._slot = self._direct.person_of_cell * self._features + cells.feature
        self._row = np.cumsum(cells.feature == 0) - 1
        self._means = expansion.means(np.arange(persons))
        self._shared = np.concatenate([expansion.factor.ravel(), expansion.growths.ravel()])
        sizes = cells.dimension[cells.dimension > 0]
        self._mvncd = (mvncd, int(sizes.min()), int(sizes.max())) if len(sizes) else None

    def _place(self, q: Array, errors: Array) -> tuple[Array, Array, Array, Array]:
        """Give the coordinates, the slopes of the half normal ones, the growths and features."""
        own, (persons, size) = self._expansion, errors.shape
        located, steady = own.located, self._features - len(own.growths)
        t, factor, growths = errors.copy(), q[own.factor], q[own.growths]
        t[:, own.halves], d_half = half_normal(errors[:, own.halves])
        t[:, :located] = errors[:, :located] @ factor.T
        for a, mean in enumerate(self._means):
            t[:, a] += mean @ q
        growing = np.ones((persons, len(own.powers)))
        growing[:, steady - 1 - size :] = np.exp(t @ growths.T)
        further = growing * np.prod(t[:, None] ** own.powers, axis=2)
        return t, d_half, growing, np.column_stack([np.ones(persons), t, further])

    def _method(self) -> Any:
        return self._mvncd and methods.resolve(*self._mvncd)

    def _rows(self, parameters: Array, errors: Array) -> Array:
        q = self._expansion.program(parameters)
        terms = self._direct.cells.map(q)[0] * self._place(q, errors)[3].ravel()[self._slot]
        return np.bincount(self._row, terms).astype(float)

    def by_person(self, parameters: Array, errors: Array) -> Array:
        """Return each person's log-likelihood."""
        return np.asarray(self._direct.run(self._rows(parameters, errors), self._method())[0])

    def class_probabilities(self, parameters: Array, errors: Array) -> Array:
        """Give the (sites, classes) posterior, given the latents."""
        mixing, rows = self._expansion.mixing, self._rows(parameters, errors)
        assert mixing
        return np.asarray((mixing.of_class @ self._direct.shares(rows, self._method())).T)

    def _slopes(self, q: Array, cells: Array, errors: Array) -> _Slopes:
        own, (persons, size) = self._expansion, errors.shape
        located, steady = own.located, self._features - len(own.growths)
        t, d_half, growing, phi = self._place(q, errors)
        factor, growths, features = q[own.factor], q[own.growths], phi.ravel()[self._slot]
        rows: Any = np.bincount(self._row, cells * features)
        logp, slopes = self._direct.run(rows, self._method())

        slopes = slopes[self._row]
        d_phi = np.bincount(self._slot, slopes * cells, phi.size).reshape(phi.shape)
        d_exponent = (d_phi * phi)[:, steady:]
        d_t = d_phi[:, 1 : 1 + size] + d_exponent @ growths
        for f, a in np.argwhere(own.powers).tolist():
            lowered = np.prod(t ** (own.powers[f] - (np.arange(size) == a)), axis=1)
            d_t[:, a] += d_phi[:, 1 + size + f] * growing[:, f] * own.powers[f, a] * lowered
        d_means, d_errors = d_t[:, :located], d_t.copy()
        d_errors[:, :located] = d_means @ factor
        d_errors[:, own.halves] *= d_half
        pairs = ((d_means, errors[:, :located]), (d_exponent, t))
        shared = [(x[:, :, None] * y[:, None]).reshape(persons, -1) for x, y in pairs]
        return _Slopes(logp, slopes * features, d_errors, d_means, np.hstack(shared))

    def with_gradient(self, parameters: Array, errors: Array) -> tuple[float, Array, Array]:
        """Return the whole log-likelihood, and its gradient in both arguments."""
        q, pullback = self._expansion.program.with_pullback(parameters)
        cells, to_quantities = self._direct.cells.map(q)
        d = self._slopes(q, cells, errors)
        gradient = to_quantities(d.cells) + np.bincount(self._shared, d.shared.sum(axis=0), len(q))
        for a, mean in enumerate(self._means):
            gradient += d.means[:, a] @ mean
        return float(d.logp.sum()), pullback(gradient), d.errors

    def with_scores(self, parameters: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Return each person's log-likelihood, and its slopes in both arguments."""
        q, jacobian = self._expansion.program.with_jacobian(parameters)
        d = self._slopes(q, self._direct.cells.map(q)[0], errors)
        scores = self._direct.scores(d.cells, q) @ jacobian + d.shared @ jacobian[self._shared]
        for a, mean in enumerate(self._means):
            scores += d.means[:, [a]] * (mean @ jacobian)
        return d.logp, scores, d.errors

"""The vector q of quantities as a function of the parameters, with its derivatives.

Every input of a kernel is linear in q. It has two parts:

- The *shared* quantities, such as coefficients and variances, may enter any person's likelihood. A
  recorded `Program` computes them.
- The *row* quantities follow. Each is the offsets or a varying column in one row of an index,
  times a shared quantity. It enters the likelihood of one person only. So the gradient of the whole
  log-likelihood in them is also that of each person's, and no array of persons by rows is needed.

A model without offsets or varying columns has only the first part.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.core.likelihoods.offset_rows import OffsetRows
from hcm_pymc.core.parameters.autodiff import Program
from hcm_pymc.design.offsets import Offset


@dataclass(frozen=True)
class RowQuantities:
    """A quantity for each row of an index: a sum of offsets, times the shared quantity at `factor`.

    `person` has the person of each row.
    """

    offsets: tuple[Offset, ...]
    factor: int
    person: Ints

    @cached_property
    def is_nonzero(self) -> Flags:
        """Flag the rows that any of the offsets enters."""
        return np.asarray(sum(abs(x.placement).sum(axis=1) for x in self.offsets) != 0)


class Jacobian(NamedTuple):
    """The derivatives of q in the parameters.

    Attributes
    ----------
    shared : (shared quantities, parameters)
    rows : sparse (row quantities, parameters), or None if there are none
    """

    shared: Array
    rows: sparse.csr_array | None = None

    def chain(self, slopes: Array | sparse.csr_array) -> Array:
        """Turn (count, quantities) derivatives into (count, parameters) ones."""
        if self.rows is None:
            return np.asarray(slopes @ self.shared)
        size = len(self.shared)
        through_rows = sparse.csr_array(slopes[:, size:]) @ self.rows
        return np.asarray(slopes[:, :size] @ self.shared + through_rows.toarray())


class Quantities:
    """Computes q from the parameters.

    Attributes
    ----------
    shared, size : int
        The numbers of shared quantities, and of all.
    parts : list of RowQuantities
        The row quantities, in their order in q.
    person : (row quantities,) int
        The person of each.
    """

    def __init__(
        self, program: Program, parts: Sequence[RowQuantities], position: Mapping[str, int]
    ) -> None:
        self._program, self.parts = program, list(parts)
        self._offsets = OffsetRows([(x.offsets, len(x.person)) for x in parts], position)
        self.person = np.concatenate([np.zeros(0, dtype=int), *(x.person for x in parts)])
        # The factor of each part, and the part's place among the row quantities.
        ends = np.cumsum([len(x.person) for x in parts]).tolist()
        self._runs = [
            (x.factor, slice(end - len(x.person), end)) for x, end in zip(parts, ends, strict=True)
        ]
        self.shared = len(program.outputs)
        self.size = self.shared + len(self.person)

    def __call__(self, parameters: Array) -> Array:
        """Evaluate q."""
        return self.with_pullback(parameters)[0]

    def with_pullback(self, parameters: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return q, and a function that turns a gradient in q into one in the parameters."""
        shared, of_shared = self._program.with_pullback(parameters)
        if not self.parts:
            return shared, of_shared
        parameters = np.array(parameters, dtype=float)
        offsets = self._offsets(parameters)

        def pullback(gradient: Array) -> Array:
            d_shared, d_rows = gradient[: self.shared].copy(), gradient[self.shared :]
            for factor, rows in self._runs:
                d_shared[factor] += (d_rows[rows] * offsets[rows]).sum()
            d_offsets = np.concatenate([shared[k] * d_rows[rows] for k, rows in self._runs])
            return of_shared(d_shared) + self._offsets.pullback(parameters, d_offsets)

        products = (shared[k] * offsets[rows] for k, rows in self._runs)
        return np.concatenate([shared, *products]), pullback

    def with_jacobian(self, parameters: Array) -> tuple[Array, Jacobian]:
        """Return q and its derivatives in the parameters."""
        shared, jacobian = self._program.with_jacobian(parameters)
        if not self.parts:
            return shared, Jacobian(jacobian)
        parameters = np.array(parameters, dtype=float)
        factor = np.concatenate([np.full(len(x.person), x.factor) for x in self.parts])
        offsets, factors = self._offsets(parameters), shared[factor]
        # The product rule.
        rows = sparse.diags_array(factors) @ self._offsets.jacobian(parameters)
        rows += sparse.diags_array(offsets) @ sparse.csr_array(jacobian)[factor]
        return np.concatenate([shared, offsets * factors]), Jacobian(jacobian, rows.tocsr())

    def by_person(self, d_rows: Array, persons: int) -> sparse.csr_array:
        """Split a gradient in the row quantities into (persons, quantities) derivatives."""
        where = self.person, np.arange(self.shared, self.size)
        return sparse.csr_array((d_rows, where), (persons, self.size))

"""All factors of a model's likelihood, in the flat arrays that the kernels read.

Given the latents, a person's likelihood is a product. The table has three levels:

- A *factor* is one term of that product, such as the logit probability of one choice. A function of
  `kernels.factors` computes it.
- An *input* is one argument of that function, such as a difference of two utilities.
- An *entry* is the weight of one feature of the latents (see `features`) in one input.

Take a binary logit whose utilities differ by b x + g t[0]. Each choice is a factor with one input,
and that input has two entries: b x on the feature 1, and g on the feature t[0].

The structure is fixed, and an `EntryMap` gives the entries' values from the quantities.
`factor_layout` builds the table. `direct` and `quadrature` evaluate it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.indexing import indices_of_runs, starts
from hcm_pymc.core.likelihoods.within_rules import DEFAULT_LEVEL, within_rule
from hcm_pymc.kernels.factors.calling import FactorFunction, addresses
from hcm_pymc.kernels.factors.task_features import ADDRESSES, RULES
from hcm_pymc.kernels.mvncd.methods import Method


class EntryMap:
    """The entries as a function of the quantities q: ``(linear @ q) * exp(log_scale @ q)``.

    Both matrices are (entries, quantities). `log_scale` is zero, except for outcomes whose indices
    are multiplied by a scale with a formula of its own.
    """

    def __init__(self, linear: sparse.csr_array, log_scale: sparse.csr_array | None = None) -> None:
        self.linear = linear
        self.log_scale = sparse.csr_array(linear.shape) if log_scale is None else log_scale
        self._transposed, self._is_scaled = linear.T, bool(self.log_scale.nnz)

    def __getitem__(self, entries: Ints) -> "EntryMap":
        return EntryMap(self.linear[entries], self.log_scale[entries])

    @classmethod
    def stacked(cls, maps: Sequence["EntryMap"]) -> "EntryMap":
        """Join several maps, with their entries one after another."""
        return cls(
            sparse.vstack([x.linear for x in maps], "csr"),
            sparse.vstack([x.log_scale for x in maps], "csr"),
        )

    def __call__(self, q: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the entries, and a function that turns a gradient in them into one in q."""
        if not self._is_scaled:
            return self.linear @ q, self._transposed.dot
        scale = np.exp(self.log_scale @ q)
        entries = (self.linear @ q) * scale
        return entries, lambda d: self._transposed @ (d * scale) + (d * entries) @ self.log_scale

    def jacobian(self, q: Array) -> sparse.csr_array:
        """Return the (entries, quantities) derivatives."""
        if not self._is_scaled:
            return self.linear
        scale = sparse.diags_array(np.exp(self.log_scale @ q))
        return scale @ self.linear + sparse.diags_array(self(q)[0]) @ self.log_scale


@dataclass(frozen=True)
class FactorTable:
    """A list of factors, with their inputs and entries.

    Attributes
    ----------
    functions : tuple
        The distinct factor functions.
    shapes : array
        The shapes of all factors, one after another. A shape is the whole numbers that a factor
        function needs besides its inputs, such as the sizes of nests.
    work : int
        The most scratch space that a function needs.
    kind, shape_start : (factors,) int
        Which of `functions` computes the factor, and where its shape starts in `shapes`.
    person : (factors,) int
    dimension : (factors,) int
        The dimension of the factor's multivariate normal probability; 0 if it has none.
    seconds : (factors,)
        A guess of the time that one evaluation takes.
    slot : (factors,) int
        Where its log is added in a sum over classes (see `ClassSum.slot`); -1 if it is outside.
    first_input : (factors + 1,) int
        Factor p has the inputs ``first_input[p]:first_input[p + 1]``.
    input_start : (inputs + 1,) int
        Input r has the entries ``input_start[r]:input_start[r + 1]``. The first is on feature 0,
        the constant.
    feature : (entries,) int
    entries : EntryMap
    log_fixed : array, optional
        `ClassSum.log_fixed`, if some factors are mixtures over classes.
    within : tuple of tuple of str
        The errors of each rule within tasks, if some factors have task features.
    level : int
        The level of those rules; see `within_rules`.
    """

    functions: tuple[FactorFunction, ...]
    shapes: Array
    work: int
    kind: Ints
    shape_start: Ints
    person: Ints
    dimension: Ints
    seconds: Array
    slot: Ints
    first_input: Ints
    input_start: Ints
    feature: Ints
    entries: EntryMap
    log_fixed: Array | None = None
    within: tuple[tuple[str, ...], ...] = ()
    level: int = DEFAULT_LEVEL

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def first_entry(self) -> Ints:
        """The first entry of each factor, and then the number of entries."""
        return self.input_start[self.first_input]

    @property
    def input_counts(self) -> Ints:
        """The number of inputs of each factor."""
        return np.diff(self.first_input)

    @property
    def within_rules(self) -> list[Array]:
        """The nodes of each rule within tasks."""
        return [within_rule(errors, self.level) for errors in self.within]

    def take(self, chosen: Ints) -> "FactorTable":
        """Return the table of the chosen factors, in the order given. They may repeat."""
        inputs = indices_of_runs(self.first_input, chosen)
        entries = indices_of_runs(self.first_entry, chosen)
        by_factor = ("kind", "shape_start", "person", "dimension", "seconds", "slot")
        return replace(
            self,
            **{name: getattr(self, name)[chosen] for name in by_factor},
            first_input=starts(self.input_counts[chosen]),
            input_start=starts(np.diff(self.input_start)[inputs]),
            feature=self.feature[entries],
            entries=self.entries[entries],
        )

    def kernel_rows(self) -> Ints:
        """Return the kernels' (factors + 1, 4) array, with the columns of `factors.calling`.

        The last row only marks where the inputs end.
        """
        kind, inputs, shape_start = (
            np.append(x, 0) for x in (self.kind, self.input_counts, self.shape_start)
        )
        return np.column_stack([kind, self.first_input, inputs, shape_start]).astype(np.intp)

    def kernel_arguments(
        self, method: Method | None
    ) -> tuple[tuple[int, int, int], Array, Ints, Array]:
        """Return the first four arguments of the direct and of the quadrature kernel.

        They are the MVNCD method's addresses and options, the functions' addresses and the shapes.
        `method` may be None if no factor has a normal probability.
        """
        mvncd = ((0, 0, 0), self.shapes) if method is None else (method.addresses, method.options)
        called, shapes = addresses(self.functions), self.shapes
        if self.log_fixed is not None or self.within:
            # Factors that call others find these after the shapes. They are added for each call,
            # since addresses differ between processes and `log_fixed` may be edited.
            fixed = np.zeros(0) if self.log_fixed is None else self.log_fixed.ravel()
            rules = [np.append(len(x), x) for x in self.within_rules]
            ends = np.cumsum([len(shapes), len(called), len(fixed), len(rules), *map(len, rules)])
            shapes = np.concatenate([shapes, called, fixed, ends[3:-1], *rules])
            shapes[[ADDRESSES, RULES]] = ends[[0, 2]]
        return *mvncd, called, shapes

"""Design matrices as tensors, computed from the columns of the analyst's tables.

Each term of a formula is translated to PyTensor (see `coding`), so that ``pm.set_data`` on a column
moves every term that reads it. The columns of a term that cannot be translated are a ``pm.Data`` of
their own, under the name of the equation and the text of that term. If such a term holds
parameters, NumPy computes it on the fitted data.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.coding import Coder
from hcm_pymc.design.formulas.terms import Part, Term
from hcm_pymc.design.formulas.transforms import as_floats
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.varying import Case, cases
from hcm_pymc.graphs.data.coding import check_translation, coded
from hcm_pymc.graphs.data.columns import Columns, segments
from hcm_pymc.graphs.data.expressions import UntranslatableError, Variable, looked_up, masked
from hcm_pymc.graphs.data.parametric import (
    VectorOf,
    check_function,
    on_fitted_data,
    with_parameters,
)
from hcm_pymc.graphs.host import dimension


class _Block(NamedTuple):
    """Some columns of a design matrix.

    `values` broadcasts to (observations, width, columns), and `terms` has the number of each. Under
    a group, `terms` is (levels, columns), and a row's values belong to the terms of its `level`,
    which counts from 1. A level of 0 is one that the fitted data lacked.
    """

    values: TensorVariable
    terms: Ints
    level: TensorVariable | None = None


class Data(Columns):
    """A model's data in the current ``pm.Model``. Each ``pm.Data`` is added at its first use.

    `vector_of` gives the parameters inside terms. By default they have their starting values.
    """

    def __init__(
        self, core: ModelCore, is_layout_fixed: bool = False, vector_of: VectorOf | None = None
    ) -> None:
        super().__init__(core, is_layout_fixed)
        starts = core.spec.options.starts
        self.vector_of = vector_of or (lambda x: pt.as_tensor(np.array([starts[y] for y in x])))
        self._blocks: dict[int, list[_Block]] = {}  # by the id of their index

    def matrix(self, index: Index) -> TensorVariable:
        """Give one of the design's matrices as (observations, width, terms).

        As in `Index.matrix`, an alternative that is not available has zeros.
        """
        parts, terms = [pt.zeros(self._shape(index, 0))], []
        for values, own, level in self._blocks_of(index):
            for k, column in enumerate(np.atleast_2d(own).T if level is not None else [own]):
                if level is not None:
                    is_level = pt.eq(level[..., None], 1 + np.arange(len(own)))
                    parts.append(
                        pt.broadcast_to(
                            values[..., k, None] * is_level, self._shape(index, len(own))
                        )
                    )
                else:
                    parts.append(pt.broadcast_to(values, self._shape(index, len(own))))
                terms += column.tolist()
        matrix = pt.concatenate(parts[1:] or parts, axis=2)
        return matrix if terms == sorted(terms) else matrix[:, :, np.argsort(terms)]

    def times(self, index: Index, weights: TensorVariable) -> TensorVariable:
        """Multiply a design matrix by (width or 1, terms, k) weights, to (observations, width, k).

        The effect of a group is looked up by its level, without a column for each level.
        """
        plain = [x for x in self._blocks_of(index) if x.level is None]
        total = pt.zeros(self._shape(index, weights.type.shape[-1]))
        if plain:
            columns = [pt.broadcast_to(x.values, self._shape(index, len(x.terms))) for x in plain]
            terms = np.concatenate([x.terms for x in plain])
            own = weights if len(terms) == len(index.terms) else weights[:, terms]
            total = (pt.concatenate(columns, axis=2)[..., None] * own).sum(axis=2)
        alternative = np.arange(weights.type.shape[0])
        for values, terms, level in self._blocks_of(index):
            if level is not None:
                own = weights[:, terms]
                own = pt.concatenate([pt.zeros_like(own[:, :1]), own], axis=1)
                chosen = own[alternative, level] if len(alternative) > 1 else own[0][level]
                total += (values[..., None] * chosen).sum(axis=2)
        return total

    def offered(self, index: Index) -> TensorVariable | None:
        """Give the (observations, width) availability of an index's rows; None if all count."""
        equation = self.equation_of(index)
        return self.available(equation) if equation and index.width > 1 else None

    def placed(self, index: Index, inputs: Inputs, x: TensorVariable) -> TensorVariable:
        """Put the (observations, segments or 1, ...) values of a formula at its alternatives."""
        positions = [segment.position for segment in segments(inputs, index.width)]
        if len(positions) == index.width:
            return x
        is_own = np.isin(np.arange(index.width), positions)
        if len(positions) == 1:
            x = pt.specify_broadcastable(x, 1)
        elif not x.type.broadcastable[1]:
            x = x[:, np.maximum(np.cumsum(is_own) - 1, 0)]
        return pt.switch(is_own.reshape(-1, *[1] * (x.ndim - 2)), x, 0)

    def covers_all(self, index: Index, inputs: Inputs) -> bool:
        """Tell whether some inputs are of all observations, and not of one of several tables."""
        count = index.matrix.shape[0] // index.width
        return bool(inputs.alternatives) or len(inputs.rows) == count

    def function_values(
        self,
        index: Index,
        inputs: Inputs,
        found: Sequence[Case],
        is_needed: TensorVariable | np.bool_ = np.True_,
    ) -> TensorVariable:
        """Give the (observations, segments) values of an expression that may hold parameters.

        They are 0 outside the entries of the cases that were `found`, for an alternative that is
        not available, and where they are not needed.
        """
        own, offered = segments(inputs, index.width), self.offered(index)
        if offered is not None:
            is_needed = offered[:, [x.position for x in own]] & is_needed
        total = pt.zeros((self._shape(index, 0)[0], len(own)))
        for function, entries in found:
            positions = inputs.rows[entries] % index.width
            counts = pt.and_(is_needed, np.isin([[x.position for x in own]], positions))
            variables = {x: self.variable(index, inputs, x) for x in function.variables}
            parameters = {x: self.vector_of([x])[0] for x in function.labels}
            values = with_parameters(function.expression, variables, parameters, counts)
            total += masked(counts, values)
        return total

    def _shape(self, index: Index, columns: int) -> tuple[TensorVariable, int, int]:
        return self.length(self.dim(self.equation_of(index))), index.width, columns

    def _blocks_of(self, index: Index) -> list[_Block]:
        """Give the columns of one term of a formula after another."""
        if id(index) not in self._blocks:
            offered, blocks = self.offered(index), list(self._new_blocks(index))
            if offered is not None:
                blocks = [x._replace(values=masked(offered[..., None], x.values)) for x in blocks]
            self._blocks[id(index)] = blocks
        return self._blocks[id(index)]

    def _new_blocks(self, index: Index) -> Iterator[_Block]:
        whole = (x for x in index.inputs if self.covers_all(index, x))
        inputs_of = {x.first_term + k: x for x in whole for k in range(len(x.formula.terms))}
        varying = {x.term for x in index.varying}

        def source(k: int) -> tuple[Inputs | None, tuple[object, ...]]:
            term = index.terms[k]
            group = term.effect and term.effect.group
            key = (term.text, group, term.alternative, *(part.text for part in term.parts))
            return (inputs_of.get(k), key) if term.variables or k in varying else (None, ())

        for (inputs, key), alike in groupby(range(len(index.terms)), source):
            terms = np.array(list(alike))
            try:
                if inputs is None:
                    raise UntranslatableError
                yield self._evaluated(index, inputs, terms)
            except UntranslatableError:
                if varying.isdisjoint(terms):
                    yield _Block(self._as_it_is(index, terms, bool(key)), terms)
                else:
                    yield _Block(self._on_fitted_data(index, terms), terms)

    def _evaluated(self, index: Index, inputs: Inputs, terms: Ints) -> _Block:
        """Compute the columns of one term of a formula from its variables."""
        formula, first = inputs.formula, index.terms[terms[0]]
        name_of_group = first.effect and first.effect.group
        group = next((k for k, x in formula.groups.items() if x.name == name_of_group), None)
        if group:
            terms = terms.reshape(-1, len(formula.groups[group].levels)).T
        own = [index.terms[k] for k in np.atleast_2d(terms)[0]]
        expressions = _expressions(inputs, own)
        texts = [part.text for part in first.parts if part.parameters]
        entries = np.arange(len(inputs.rows))
        found = list(cases(formula, texts, inputs.lacks, entries)) if texts else []
        for coder, parts in expressions:  # before any data are added
            check_translation(coder, parts, inputs.values)
        for function, entries in found:
            check_function(function, inputs, entries)
        names = sorted({name for coder, _ in expressions for name in coder.whole.variables})
        values = _product(inputs, own, {x: self.variable(index, inputs, x) for x in names})
        for name in sorted(first.variables):
            lacks = np.array([[x.lacks(inputs, name)] for x in segments(inputs, index.width)])
            if lacks.any():
                is_void = formula.is_factor(name) or any(inputs.needs(x, name) for x in first.parts)
                is_lost = np.array(is_void) | pt.isinf(values) | pt.isnan(values)
                values = masked(~(lacks & is_lost), values)
        if texts:
            is_needed = pt.neq(values, 0).any(axis=2)
            factor = self.function_values(index, inputs, found, is_needed)
            values = self._where_offered(index, inputs, values) * factor[..., None]
        values = self.placed(index, inputs, values)
        if group and first.alternative is not None and index.width > 1:
            equation = self.equation_of(index)
            assert equation
            values *= np.array([[x == first.alternative] for x in equation.levels])
        return _Block(values, terms, group and self._level(index, inputs, group))

    def _where_offered(self, index: Index, inputs: Inputs, x: TensorVariable) -> TensorVariable:
        """Put zeros in the (observations, segments, columns) of alternatives not on offer."""
        if (offered := self.offered(index)) is None:
            return x
        positions = [segment.position for segment in segments(inputs, index.width)]
        return masked(offered[:, positions, None], x)

    def _on_fitted_data(self, index: Index, terms: Ints) -> TensorVariable:
        """Give some columns that vary with parameters, and that are not translated."""
        each = ([x for x in index.varying if x.term == k] for k in terms)
        columns = [on_fitted_data(x, self.vector_of, index.matrix.shape[0]) for x in each]
        return pt.stack(columns, axis=1).reshape((-1, index.width, len(terms)))

    def _level(self, index: Index, inputs: Inputs, group: tuple[str, ...]) -> TensorVariable:
        """Give the level of a group in each row, from 1, or 0 for one that was not fitted."""
        # `key` numbers the combinations of values, and `keys` does so in the fitted entries.
        key, keys = pt.constant(0.0, dtype="float64"), np.zeros(len(inputs.rows))
        for name in group:
            variable = self.variable(index, inputs, name)
            distinct, position = np.unique(variable.at(inputs.values[name]), return_inverse=True)
            places = 1.0 + np.arange(len(distinct))
            key = key * (1 + len(distinct)) + looked_up(variable.tensor, distinct, places)
            keys = keys * (1 + len(distinct)) + places[position]
        keys, entry = np.unique(keys, return_index=True)
        levels = 1 + inputs.formula.groups[group].dummies(inputs.values)[entry].indices
        return self.placed(index, inputs, looked_up(key, keys, levels.astype(int)))

    def _as_it_is(self, index: Index, terms: Ints, reads_data: bool) -> TensorVariable:
        """Give some columns of the design matrix: as constants if they are, and else as data."""
        equation, first = self.equation_of(index), index.terms[terms[0]]
        values = index.matrix[:, terms].toarray().reshape(-1, index.width, len(terms))
        available = equation.available[..., None] if equation and index.width > 1 else True
        pattern = np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], axis=0)
        if not reads_data and (values == pattern * available).all():
            return pt.as_tensor(pattern)
        latents = self.core.design.latents
        owner = equation.name if equation else next(k for k, x in latents.items() if x is index)
        name = f"{owner}_{first.text}" + f"@{first.alternative}" * (first.alternative is not None)
        dims = [self.dim(equation), dimension(f"{name}_dim", [index.terms[k].name for k in terms])]
        if equation is None or index.width == 1:
            return self.add(name, values[:, 0], dims)[:, None]
        return self.add(name, values, [dims[0], self.level_dim(equation), dims[1]])


def _expressions(inputs: Inputs, terms: Sequence[Term]) -> list[tuple[Coder, tuple[Part, ...]]]:
    """List the expressions of one term that read data alone, each with its part of each column."""
    by_position = zip(*(term.parts for term in terms), strict=True)
    of_data = (x for x in by_position if x[0].variables and not x[0].parameters)
    return [(inputs.formula.coder(x[0].text), x) for x in of_data]


def _product(
    inputs: Inputs, terms: Sequence[Term], variables: dict[str, Variable]
) -> TensorVariable:
    """Multiply the expressions of some columns of one term, to (observations, segments, terms)."""
    factors = [coded(*x, inputs.values, variables) for x in _expressions(inputs, terms)]
    first, *others = factors or [pt.ones((1, 1, 1))]
    values, multiplier = math.prod(others, start=first), inputs.formula.multiplier(terms[0])
    for part in (x for x in terms[0].parts if not (x.variables or x.parameters)):
        # It is a latent, or a number times latents, as in "I(thrift / 2)".
        multiplier *= as_floats(inputs.formula.coder(part.text).expression.evaluate({})).item()
    return values if multiplier == 1 else multiplier * values

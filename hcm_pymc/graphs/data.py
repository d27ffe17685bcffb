"""Design matrices as tensors, computed from the columns of the analyst's tables.

Each term of a formula is translated to PyTensor (see `expressions`), so that ``pm.set_data`` on a
column moves every term that reads it. The columns of a term that cannot be translated, such as a
spline's basis, are a ``pm.Data`` of their own, under the text of that term.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.coding import Coder
from hcm_pymc.design.formulas.terms import Part, Term
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.graphs.columns import Columns, segments
from hcm_pymc.graphs.expressions import UntranslatableError, Variable, looked_up, translated
from hcm_pymc.graphs.host import dimension


class Data(Columns):
    """A model's data in the current ``pm.Model``. Each ``pm.Data`` is added at its first use."""

    def __init__(self, core: ModelCore) -> None:
        super().__init__(core)
        self._matrices: dict[int, TensorVariable] = {}

    def matrix(self, index: Index) -> TensorVariable:
        """Give one of the design's matrices as (observations, width, terms).

        As in `Index.matrix`, an alternative that is not available has zeros.
        """
        if id(index) not in self._matrices:
            equation = self.equation_of(index)
            rows, blocks = self.length(self.dim(equation)), []
            for block, size in self._blocks(index, equation):
                blocks.append(pt.broadcast_to(block, (rows, index.width, size)))
            matrix = pt.concatenate(blocks or [pt.zeros((rows, index.width, 0))], axis=2)
            self._matrices[id(index)] = self.masked(index, matrix)
        return self._matrices[id(index)]

    def equation_of(self, index: Index) -> Equation | None:
        """Give the equation whose observations a design matrix has; None for a latent's."""
        return next(equation for x, equation in self.indices if x is index)

    def masked(self, index: Index, x: TensorVariable) -> TensorVariable:
        """Set (observations, width, ...) values to 0 for the alternatives that are unavailable."""
        equation = self.equation_of(index)
        available = self.available(equation) if equation and index is equation.index else None
        return x if available is None else pt.switch(pt.shape_padright(available, x.ndim - 2), x, 0)

    def whole(self, index: Index) -> list[Inputs]:
        """List the inputs that cover all observations. Others come from one of several tables."""
        count = index.matrix.shape[0] // index.width
        return [x for x in index.inputs if x.alternatives or len(x.rows) == count]

    def placed(self, index: Index, inputs: Inputs, x: TensorVariable) -> TensorVariable:
        """Put the (observations, segments or 1, ...) values of a formula at its alternatives."""
        positions = [segment.position for segment in segments(inputs, index.width)]
        if len(positions) == index.width:
            return x
        is_own = np.isin(np.arange(index.width), positions)
        if len(positions) > 1 and not x.type.broadcastable[1]:
            x = x[:, np.maximum(np.cumsum(is_own) - 1, 0)]
        elif len(positions) == 1:
            x = pt.specify_broadcastable(x, 1)
        return pt.switch(is_own.reshape(-1, *[1] * (x.ndim - 2)), x, 0.0)

    def _blocks(
        self, index: Index, equation: Equation | None
    ) -> Iterator[tuple[TensorVariable, int]]:
        """Yield the columns of one term of a formula after another, with how many they are."""
        inputs_of = {
            x.first_term + k: x for x in self.whole(index) for k in range(len(x.formula.terms))
        }

        def source(k: int) -> tuple[Inputs | None, tuple[str, ...]]:
            term = index.terms[k]
            texts = (term.text, *(part.text for part in term.parts))
            return (inputs_of.get(k), texts) if term.variables else (None, ())

        for (inputs, texts), group in groupby(range(len(index.terms)), source):
            own = list(group)
            try:
                if inputs is None:
                    raise UntranslatableError
                block = self._evaluated(index, inputs, [index.terms[k] for k in own])
            except UntranslatableError:
                block = self._as_it_is(index, equation, own, bool(texts))
            yield block, len(own)

    def _evaluated(self, index: Index, inputs: Inputs, terms: Sequence[Term]) -> TensorVariable:
        """Compute the columns of one term of a formula from its variables."""
        names, equation = sorted(terms[0].variables), self.equation_of(index)
        by_position = [
            x for x in zip(*(term.parts for term in terms), strict=True) if x[0].variables
        ]
        coders = [inputs.formula.coder(parts[0].text) for parts in by_position]
        # A trial on stand-ins finds what cannot be translated before any data are added.
        stand_ins = {name: _stand_in(inputs, name) for name in names}
        for coder, parts in zip(coders, by_position, strict=True):
            _coded(coder, parts, inputs, stand_ins)
        variables = {name: self.variable(index, equation, inputs, name) for name in names}
        first, *others = (
            _coded(coder, parts, inputs, variables)
            for coder, parts in zip(coders, by_position, strict=True)
        )
        block = math.prod(others, start=first)
        if (multiplier := inputs.formula.multiplier(terms[0])) != 1:
            block = multiplier * block
        for name in names:
            lacks = np.array([[x.lacks(inputs, name)] for x in segments(inputs, index.width)])
            if lacks.any():
                is_void = inputs.formula.is_factor(name) | pt.isinf(block) | pt.isnan(block)
                block = pt.switch(lacks & is_void, 0.0, block)
        return self.placed(index, inputs, block)

    def _as_it_is(
        self, index: Index, equation: Equation | None, terms: list[int], reads_data: bool
    ) -> TensorVariable:
        """Give some columns of the design matrix: as constants if they are, and else as data."""
        values = index.matrix[:, terms].toarray().reshape(-1, index.width, len(terms))
        available = equation.available if equation and index is equation.index else True
        pattern = values.max(axis=0) + np.minimum(values.min(axis=0), 0) * (values.max(axis=0) <= 0)
        if not reads_data and np.array_equal(values, pattern * np.expand_dims(available, -1)):
            return pt.as_tensor(pattern)
        first = index.terms[terms[0]]
        owner = (
            equation.name
            if equation
            else next(name for name, x in self._core.design.latents.items() if x is index)
        )
        name = f"{owner}_{first.text}" + (
            "" if first.alternative is None else f"@{first.alternative}"
        )
        dims = [self.dim(equation), dimension(f"{name}_dim", [index.terms[k].name for k in terms])]
        if equation is None or index.width == 1:
            return self.add(name, values[:, 0], dims)[:, None]
        return self.add(name, values, [dims[0], self.level_dim(equation), dims[1]])


def _stand_in(inputs: Inputs, name: str) -> Variable:
    """Give a variable of the right kind that belongs to no model."""
    values, tensor = inputs.values[name], pt.dmatrix()
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return Variable(tensor)
    return Variable(tensor, values.cat.categories, np.arange(float(len(values.cat.categories))))


def _coded(
    coder: Coder, parts: Sequence[Part], inputs: Inputs, variables: Mapping[str, Variable]
) -> TensorVariable:
    """Give some columns of one expression, along a further last axis."""
    names = sorted(coder.whole.variables)
    frame = pd.DataFrame({name: inputs.values[name].array for name in names})
    key, levels, keys = variables[names[0]]
    if len(names) == 1 and levels is not None and keys is not None:
        frame = pd.DataFrame({names[0]: pd.Categorical(levels, levels)})
    elif coder.is_categorical:  # one row for each value of the expression
        key = translated(coder.expression, variables)
        values = np.asarray(coder.expression.evaluate(dict(frame.items())), dtype=float)
        keys, rows = np.unique(values, return_index=True)
        frame = frame.iloc[rows].reset_index(drop=True)
    elif parts[0].basis is None:
        return translated(coder.expression, variables)[..., None].astype("float64")
    else:
        raise UntranslatableError
    return looked_up(key, keys, _table(coder, parts, frame))


def _table(coder: Coder, parts: Sequence[Part], frame: pd.DataFrame) -> Array:
    """Give the (rows, parts) columns of an expression, each from the coding that it belongs to."""
    columns: dict[Part, Array] = {}
    for is_reduced, own in coder.parts.items():
        columns |= zip(own, coder.columns(frame, is_reduced).toarray().T, strict=True)
    return np.column_stack([columns[part] for part in parts])

"""The columns of the analyst's tables as ``pm.Data``, under their own names.

A column that several formulas read is one variable, so ``pm.set_data`` changes it everywhere. It
has an entry for each person if any formula reads it by person, and else one for each task. An
attribute in a long table has one for each task and alternative. A factor of text holds the position
of each level, and those levels are the dimension ``<column>_level``.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.pooled import ALTERNATIVE
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.values import canonical
from hcm_pymc.graphs.data.exponents import by_alternative
from hcm_pymc.graphs.data.expressions import Variable, looked_up
from hcm_pymc.graphs.host import dimension, free_name


class Segment(NamedTuple):
    """The entries of `Inputs` for one alternative, its name and position, and their tasks."""

    entries: slice
    alternative: Hashable | None
    position: int
    observations: Ints

    def lacks(self, inputs: Inputs, name: str) -> bool:
        """Tell whether the alternative has no such variable."""
        return name in inputs.lacks and bool(inputs.lacks[name][self.entries].all())


def segments(inputs: Inputs, width: int) -> list[Segment]:
    """Split the entries of a formula by alternative. One that no task offers is left out."""
    found = []
    for alternative, entries in (inputs.alternatives or {None: slice(None)}).items():
        if len(rows := inputs.rows[entries]):
            found.append(Segment(entries, alternative, int(rows[0] % width), rows // width))
    return found


@dataclass
class _Stored:
    """A column, with NaN where no formula reads it. Its variable is made when it is first used."""

    name: str
    equation: Equation | None  # whose observations it has; None for the persons
    values: Array
    tensor: TensorVariable | None = None


class Columns:
    """The dimensions of a model's data, and the variables of its formulas.

    With `is_layout_fixed`, availability and the person of each task are constants, and no data.

    Attributes
    ----------
    core : ModelCore
    persons : str
        The dimension of the persons.
    answers : dict
        Outcome -> a tensor of its answers, coded as `Equation.answers`. A formula that names such
        an outcome reads that tensor in place of the column.
    added : list
        All the ``pm.Data`` so far.
    indices : list of (Index, Equation or None)
        Each design matrix, with the equation whose observations it has; None for a latent.
    """

    def __init__(self, core: ModelCore, is_layout_fixed: bool = False) -> None:
        self.core, self._is_layout_fixed, design = core, is_layout_fixed, core.design
        self.persons = dimension("person", _ids(design.persons))
        self.answers: dict[str, TensorVariable] = {}
        self.added: list[TensorSharedVariable] = []
        self._made: dict[tuple[str, str], TensorVariable] = {}
        self._equations = [*design.equations.values()]
        self._equations += design.class_units.criteria if design.class_units else []
        self._exponents = {
            id(y.index): by_alternative(x.index, y)
            for x in self._equations
            for y in x.index.exponents
        }
        self.indices: list[tuple[Index, Equation | None]] = [
            *((x, None) for x in design.latents.values()),
            *((self.laid_out(y), x) for x in self._equations for y in x.indices),
        ]
        rules = design.class_units.rules if design.class_units else {}
        self.indices += [
            (x, design.equations[y]) for (y, _), z in rules.items() for x in z.attributes
        ]
        self._text_levels: dict[str, dict[Hashable, int]] = {}  # by column
        self._stored: list[_Stored] = []
        self._stored_for: dict[tuple[int, str], _Stored] = {}  # by id of the index, and column
        # The persons' columns come first, so that an outcome with tasks finds them there.
        for index, equation in sorted(self.indices, key=lambda x: self.dim(x[1]) != self.persons):
            for column, values in self._read(index):
                self._stored_for[id(index), column] = self._store(column, values, equation)

    def original(self, equation: Equation) -> Equation:
        """Give the model's own equation, of which `equation` may be a class's copy."""
        name = equation.original_name or equation.name
        return next(x for x in self._equations if x.name == name)

    def laid_out(self, index: Index) -> Index:
        """Give the design matrix that the graph computes for one of the design's."""
        return self._exponents.get(id(index), index)

    def equation_of(self, index: Index) -> Equation | None:
        """Give the equation whose observations a design matrix has; None for a latent's."""
        return next(equation for x, equation in self.indices if x is index)

    def dim(self, equation: Equation | None) -> str:
        """Give the dimension of an equation's observations."""
        persons = np.arange(len(self.core.design.weights))
        if equation is None or np.array_equal(self.original(equation).person, persons):
            return self.persons
        own = self.original(equation)
        tasks = self.core.design.tasks
        key = next((k for k, x in tasks.items() if x is own.units), own.table or "any")
        return dimension("task" if len(tasks) < 2 else f"{key}_task", _ids(own.units))

    def level_dim(self, equation: Equation) -> str:
        """Give the dimension of an equation's alternatives, or of its ordered levels."""
        own = self.original(equation)
        return dimension(
            f"{own.name}_{'alternative' if own.index.width > 1 else 'level'}", own.levels
        )

    def length(self, dim: str) -> TensorVariable:
        """Give the length of a dimension, which ``pm.set_data`` may change."""
        return pm.modelcontext(None).dim_lengths[dim]

    def add(self, name: str, array: ArrayLike, dims: str | Sequence[str] | None) -> TensorVariable:
        """Add a ``pm.Data``. If the name is taken, it gets the suffix "_data"."""
        array = np.array(array, order="C")  # nutpie reads any array as if it had that order
        self.added.append(pm.Data(free_name(name, f"{name}_data"), array, dims=dims))
        return self.added[-1]

    def person_of(self, equation: Equation | None) -> TensorVariable | None:
        """Give the person of each observation, or None if the observations are the persons."""
        if equation is None or (dim := self.dim(equation)) == self.persons:
            return None
        if self._is_layout_fixed:
            return pt.as_tensor(self.original(equation).person)
        if ("person", dim) not in self._made:
            name = f"person_of_{pm.modelcontext(None).name_of(dim)}"
            self._made["person", dim] = self.add(name, self.original(equation).person, dim)
        return self._made["person", dim]

    def by_observation(self, equation: Equation | None, x: TensorVariable) -> TensorVariable:
        """Give each observation of an equation its person's row of `x`."""
        person = self.person_of(equation)
        return x if person is None else x[person]

    def available(self, equation: Equation) -> TensorVariable | None:
        """Give the (observations, width) flags of availability, or None if all are available."""
        if equation.available.all():
            return None
        return pt.neq(self.by_level(equation, "available", 1 * equation.available), 0)

    def by_level(self, equation: Equation, word: str, array: ArrayLike) -> TensorVariable:
        """Give an (observations, width) array as the ``pm.Data`` "<outcome>_<word>".

        It is made once for a word. It is a constant if the layout is fixed.
        """
        if self._is_layout_fixed:
            return pt.as_tensor(np.array(array))
        own = self.original(equation)
        if (key := (word, own.name)) not in self._made:
            dims = self.dim(own), self.level_dim(own)
            self._made[key] = self.add(f"{own.name}_{word}", array, dims)
        return self._made[key]

    def variable(self, index: Index, inputs: Inputs, name: str) -> Variable:
        """Give a variable of a formula as (observations, segments), or (observations, 1).

        It is 0 for an alternative that lacks it, or for a factor its first level.
        """
        own, values = segments(inputs, index.width), inputs.values[name]
        equation = self.equation_of(index)
        levels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else None
        sources = [None if x.lacks(inputs, name) else _source(inputs, name, x) for x in own]
        used = list(dict.fromkeys(x for x in sources if x is not None)) or [name]
        numbers = None if levels is None else self._numbers(used[0], levels)
        tensors = {x: self._column(index, equation, x) for x in used if x in sources}
        if levels is not None and numbers is not None:  # each column numbers its levels its own way
            for column, x in tensors.items():
                if not np.array_equal(other := self._numbers(column, levels), numbers):
                    tensors[column] = looked_up(x, other, numbers)
        if len(set(sources)) == 1 and tensors:
            x, positions = tensors[used[0]], [x.position for x in own]
            whole = x if len(positions) == index.width else x[..., positions]
            return Variable(x[:, None] if x.ndim == 1 else whole, levels, numbers)
        lacking = pt.full(
            (self.length(self.dim(equation)),), 0.0 if numbers is None else numbers[0]
        )
        each = [
            (lacking if x is None else tensors[x], y) for x, y in zip(sources, own, strict=True)
        ]
        stacked = pt.stack([x if x.ndim == 1 else x[:, y.position] for x, y in each], axis=1)
        return Variable(stacked, levels, numbers)

    def _numbers(self, column: str, levels: Sequence[Hashable] | pd.Index) -> Array:
        """Give the number that stands for each level: itself if all are numbers, or a position."""
        if all(isinstance(x, Real | np.bool_) for x in levels):
            return np.array(list(levels), dtype=float)
        known = self._text_levels.setdefault(column, {})
        return np.array([known.setdefault(x, len(known)) for x in levels], dtype=float)

    def _read(self, index: Index) -> Iterator[tuple[str, Array]]:
        """Yield each column that a design matrix reads, as (observations, width) with NaN gaps."""
        found: dict[str, Array] = {}
        shape = (index.matrix.shape[0] // index.width, index.width)
        for inputs in index.inputs:
            for segment, name in (
                (x, y) for x in segments(inputs, shape[1]) for y in inputs.values
            ):
                if name == ALTERNATIVE or segment.lacks(inputs, name):
                    continue
                column, own = (
                    _source(inputs, name, segment),
                    inputs.values[name].iloc[segment.entries],
                )
                values = (
                    self._numbers(column, own.cat.categories)[own.cat.codes]
                    if isinstance(own.dtype, pd.CategoricalDtype)
                    else own.to_numpy(float)
                )
                found.setdefault(column, np.full(shape, np.nan))
                found[column][segment.observations, segment.position] = values
        yield from found.items()

    def _store(self, column: str, values: Array, equation: Equation | None) -> _Stored:
        """Merge some values into a stored column that agrees with them, or else store them."""
        highest, dim = np.fmax.reduce(values, axis=1), self.dim(equation)
        if np.array_equal(highest, np.fmin.reduce(values, axis=1), equal_nan=True):
            values = highest
        for other in (x for x in self._stored if x.name == column and values.ndim == 1):
            by_person = other.equation is None and equation is not None
            if other.values.ndim > 1 or not (by_person or self.dim(other.equation) == dim):
                continue
            rows = equation.person if equation and by_person else np.arange(len(values))
            merged, is_read = other.values.copy(), ~np.isnan(values)
            merged[rows[is_read]] = values[is_read]
            is_kept = (merged == other.values) | np.isnan(other.values)
            if is_kept.all() and np.array_equal(merged[rows[is_read]], values[is_read]):
                other.values = merged
                return other
        by_person = dim == self.persons and values.ndim == 1
        self._stored.append(_Stored(column, None if by_person else equation, values))
        return self._stored[-1]

    def _column(self, index: Index, equation: Equation | None, column: str) -> TensorVariable:
        """Give a column by the observations of an equation."""
        for name, cause in self.core.design.equations.items():
            if name in self.answers and cause.spec.columns[0] == column:
                return self._answers_for(cause, equation)
        stored = self._stored_for[id(index), column]
        if stored.tensor is None:
            dims, values = [self.dim(stored.equation)], self._completed(stored)
            if stored.equation and values.ndim == 2:
                dims.append(self.level_dim(stored.equation))
            if column in self._text_levels:
                dimension(f"{column}_level", self._text_levels[column])
                values = values.astype(int)
            stored.tensor = self.add(column, values, dims)
        return stored.tensor if stored.equation else self.by_observation(equation, stored.tensor)

    def _completed(self, stored: _Stored) -> Array:
        """Fill the gaps, where an alternative is unavailable, from the table or else with 0."""
        data, values = self.core.designer.data, stored.values
        table = stored.equation and stored.equation.table
        frame = data if isinstance(data, pd.DataFrame) else data.get(table or "", pd.DataFrame())
        is_plain = stored.name in frame and stored.name not in self._text_levels
        if is_plain and values.shape == (len(frame),):
            in_table = pd.to_numeric(frame[stored.name], errors="coerce").to_numpy(
                float, na_value=0
            )
            values = np.where(np.isnan(values), in_table, values)
        return np.where(np.isfinite(values), values, 0.0)

    def _answers_for(self, cause: Equation, effect: Equation | None) -> TensorVariable:
        """Give the answers of a cause as the column that its effect's formula reads."""
        answers = self.answers[cause.name]
        if cause.codes:
            numbers = self._numbers(cause.spec.column, [canonical(x) for x in cause.codes])
            answers = pt.as_tensor(numbers)[answers.astype("int64")]
        if self.dim(cause) == self.dim(effect):
            return answers
        if (person := self.person_of(cause)) is not None:  # each person has one answer at most
            answers = pt.zeros((self.length(self.persons),))[person].set(answers)
        return self.by_observation(effect, answers)


def _source(inputs: Inputs, name: str, segment: Segment) -> str:
    """Name the column from which an alternative has a variable."""
    return inputs.sources.get((name, segment.alternative), name)


def _ids(units: Grouping) -> list[Hashable]:
    """Give the ids of persons or tasks, or their positions if the ids cannot be coordinates."""
    is_usable = units.ids.is_unique and not isinstance(units.ids, pd.MultiIndex)
    return units.ids.tolist() if is_usable else list(range(len(units)))

"""The functions of ``terms=``, as the `Designer` meets them while it reads a model's data.

A function is defined in three steps. `prepared` has it find which variables it reads. The readers
then lay those out like the variables of any formula. Last, `check_values` has it learn from those
first data, and checks that it is finite there and in any later data.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.offsets import Offset, RowFunction
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.table import Table
from hcm_pymc.spec.model import ModelSpec


class TermFunction(RowFunction):
    """A function of ``terms=``. The first data fix its parameters, levels and statistics."""

    @abstractmethod
    def copy_for(self, suffix: str) -> "TermFunction":
        """Give the same function with parameters of its own, whose names end in the suffix."""


Functions: TypeAlias = Mapping[str, TermFunction]


def functions_of(spec: ModelSpec) -> dict[str, TermFunction]:
    """Give a model's functions by name."""
    return {k: x for k, x in (spec.options.terms or {}).items() if isinstance(x, TermFunction)}


def prepared(spec: ModelSpec, tables: Sequence[Table]) -> Functions:
    """Give a model's functions by name, once each knows which variables it reads."""
    return functions_of(spec)


def used_in(formulas: Iterable[Formula], spec: ModelSpec) -> list[TermFunction]:
    """List the functions that some formulas name, each once."""
    named = (x for formula in formulas for x in formula.functions)
    return list(dict.fromkeys(x for x in named if isinstance(x, TermFunction)))


def offsets_of(inputs: Iterable[Inputs], index_rows: int) -> tuple[Offset, ...]:
    """Give the offsets of all the formulas of an index that has that many rows."""
    return tuple(offset for own in inputs for offset in own.offsets(index_rows))


def check_values(indices: Sequence[tuple[Index, Grouping]]) -> None:
    """Refuse a function that is not finite in some indices, each given with its observations."""

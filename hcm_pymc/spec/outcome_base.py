"""The base records of all outcomes, and the questions that the package may ask of any outcome.

An outcome is an observed answer with the formulas that explain it. Its index is the sum of a
formula's terms times their coefficients, which in a choice is called a utility. Other packages ask
an outcome about its properties, such as `has_normal_error`, and not about its class.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.errors import (
    SpecificationError,
    check_option,
    listing,
    show,
    suggest,
)
from hcm_pymc.spec.records import (
    Record,
    as_tuple,
    check_formula,
    described,
    is_label,
    read_dict,
    read_labels,
    set_fields,
)
from hcm_pymc.spec.taste import Taste, check_distribution


@dataclass(frozen=True)
class Outcome(Record):
    """The arguments and the properties that every type of outcome has.

    Each type documents the fields. Once the record is made, `random` is a dict. `missing` is a
    tuple, or a dict of tuples if the outcome has several columns with codes of their own.
    """

    response: str | Sequence[str] | Mapping[Any, str]
    _: KW_ONLY
    name: str | None = None
    table: str | None = None
    missing: Sequence[Hashable] | Mapping[str, Any] = ()
    random: Mapping[str, str | Taste] | None = None
    correlated: bool = False

    # Whether the answers are ordered levels, as those of an ordinal or binary outcome are.
    has_ordered_levels: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check_response()
        for argument, value in (("name", self.name), ("table", self.table)):
            if not isinstance(value, str | None) and (argument == "name" or not is_label(value)):
                raise SpecificationError(f"{argument}={described(value)} must be text.")
        self._check_missing()
        set_fields(self, random=read_dict(self.label, "random", self.random, '{"time": "normal"}'))
        for term, taste in (self.random or {}).items():
            if not isinstance(term, str):
                raise SpecificationError(
                    f"random= of {show(self.label)} has the key {described(term)}. Give each term "
                    'an entry of its own, as in {"time": "normal", "cost": "normal"}.'
                )
            if not isinstance(taste, Taste):
                check_distribution(f"random[{show(term)}]", taste)
        check_option("correlated", self.correlated, [True, False])
        if self.correlated and not self.random:
            raise SpecificationError(
                f"correlated=True of {show(self.label)} is about its random tastes, but it has "
                "none. Name them in random=, or leave correlated= out."
            )

    def _check_response(self) -> None:
        """Check `response`, and store one column as text and several as a tuple."""
        columns = as_tuple(self.response)
        # A Series of text could be a list of names, but one with repeats is the column itself.
        is_series = hasattr(self.response, "tolist")
        is_text = all(isinstance(column, str) for column in columns)
        if not columns or not is_text or (is_series and len(set(columns)) < len(columns)):
            raise SpecificationError(
                f"The response of {type(self).__name__} must name a column, "
                f"not be a {type(self.response).__name__} of {listing(columns, 3) or 'nothing'}."
            )
        if self.name is not None and len(columns) > 1:
            raise SpecificationError(
                f"name={show(self.name)} cannot stand for {len(columns)} columns. "
                "Leave it out, or write one outcome a column."
            )
        set_fields(self, response=columns[0] if len(columns) == 1 else columns)

    def _check_missing(self) -> None:
        """Store `missing` as a tuple of codes, or as a dict of them for several columns."""
        given = self.missing
        # A dict of code -> label, as a codebook has it, gives its codes.
        if not isinstance(given, Mapping) or not any(isinstance(key, str) for key in given):
            set_fields(self, missing=self._codes(given))
            return
        for key in (key for key in given if key not in self.columns):
            raise SpecificationError(
                f"missing= of {show(self.label)} is a dict by column, but {show(key)} is none of "
                f"its response columns. {suggest(key, self.columns)}"
            )
        by_column = {column: self._codes(given.get(column)) for column in self.columns}
        set_fields(self, missing=by_column if len(by_column) > 1 else by_column[self.column])

    def _codes(self, given: object) -> tuple[Hashable, ...]:
        """Read one code for no answer, or a list of them."""
        return read_labels(f"missing= of {show(self.label)}", () if given is None else given)

    def missing_in(self, column: str) -> Sequence[Hashable]:
        """Give the codes that mean no answer in one of the response columns."""
        return tuple(self.missing[column] if isinstance(self.missing, Mapping) else self.missing)

    @property
    def tastes(self) -> dict[str, Taste]:
        """The entries of `random`, each as a `Taste`."""
        given = (self.random or {}).items()
        return {term: Taste(x) if isinstance(x, str) else x for term, x in given}

    @property
    def layout_columns(self) -> tuple[str, ...]:
        """The response columns, and in a long table the column that names the alternatives."""
        return self.columns

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the response columns."""
        return as_tuple(self.response)

    @property
    def column(self) -> str:
        """The response column of an outcome that has just one."""
        return self.columns[0]

    @property
    def label(self) -> str:
        """The outcome's name in the model, which starts the labels of its parameters."""
        return self.name or self.column

    @property
    def availability_varies(self) -> bool:
        """Whether a task may lack some of the possible answers."""
        return False

    @property
    def has_normal_error(self) -> bool:
        """Whether the error is normal, so that it may correlate with that of another outcome."""
        return False

    @property
    def can_be_predictor(self) -> bool:
        """Whether an observation's answer is one value, which other outcomes' formulas can use."""
        return True

    def for_ghdm(self) -> "Outcome":
        """Give the form in which a GHDM takes this outcome. Only a count has a form of its own."""
        return self

    def split(self) -> list[Self]:
        """Give one outcome for each response column."""
        return [
            dataclasses.replace(self, response=x, missing=self.missing_in(x)) for x in self.columns
        ]


@dataclass(frozen=True)
class SingleIndex(Outcome):
    """An outcome that one formula explains, unlike a choice, which has a utility an alternative.

    `hcm_pymc.design` reads any subclass. One whose answers are numbers must define `impossible`,
    and one whose answers are ordered levels derives from `Levelled`.
    """

    formula: str | None = None

    # Whether it has estimated cut points. Free ones take the place of the constant of the index.
    has_cut_points: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_formula(f"The formula of {show(self.label)}", self.formula)

    def impossible(self, values: Array) -> tuple[Flags, str]:
        """Flag the numbers that this outcome cannot take. NaN stands for no answer.

        The text says which numbers it can take and what to do about the others. It ends the
        sentence "Column ... has ..., but". An outcome with levels is not asked.
        """
        raise NotImplementedError(f"{type(self).__name__} does not say which numbers it can take.")

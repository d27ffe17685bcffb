"""The base class of the records that the analyst writes, and helpers that read their arguments.

A record is a frozen dataclass. Its ``__post_init__`` checks the arguments and stores them in one
normal form, such as a tuple for any list, so that later code meets only that form.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from hcm_pymc.errors import SpecificationError, check_keywords, show

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Record:
    """A frozen part of a model's description, which refuses unknown keywords."""

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        """Answer a misspelt keyword with the near matches."""
        check_keywords(cls.__name__, kwargs, (field.name for field in dataclasses.fields(cls)))
        return super().__new__(cls)


def set_fields(record: object, /, **fields: object) -> None:
    """Overwrite fields of a frozen dataclass. Call it only while the record is being made."""
    for field, value in fields.items():
        object.__setattr__(record, field, value)


def as_tuple(values: object) -> tuple[Any, ...]:
    """Read one value, or a list, array or other iterable of values, as a tuple."""
    if getattr(values, "ndim", 1) == 0 and hasattr(values, "item"):
        return (values.item(),)
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (values,)
    return tuple(values.tolist() if hasattr(values, "tolist") else values)


def described(value: object) -> str:
    """Quote a wrong argument for a message, or name its type if it is as long as a Series is."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"


def is_label(value: object) -> bool:
    """Tell whether a value can be one code or name, unlike a list, a Series or a function."""
    if isinstance(value, tuple):
        return all(map(is_label, value))
    return isinstance(value, Hashable) and not isinstance(value, range) and not callable(value)


def check_column(where: str, name: object) -> None:
    """Refuse anything but the name of one column. `where` starts the message."""
    if not is_label(name):
        raise SpecificationError(
            f"{where} takes the name of one column, not {described(name)}. Put the values in the "
            'table, as with data.assign(name=...), and pass "name".'
        )


def read_labels(where: str, given: object) -> tuple[Hashable, ...]:
    """Read one label, such as a code or a name, or a list of them. `where` starts the message."""
    labels = as_tuple(given)
    for label in labels:
        if not is_label(label):
            raise SpecificationError(
                f"{where} takes single values, such as numbers or text, but has {described(label)}."
            )
    return labels


def check_formula(where: str, formula: object) -> None:
    """Refuse a formula that is neither text nor None. `where` starts the message."""
    if formula is not None and not isinstance(formula, str):
        raise SpecificationError(
            f'{where} must be a formula such as "age + income", not {described(formula)}.'
        )


def read_dict(
    outcome: str, argument: str, given: Mapping[Key, Value] | str | None, example: str
) -> dict[Key, Value]:
    """Copy an outcome's argument that must be a dict or None. The error shows the `example`."""
    if given is not None and not isinstance(given, Mapping):
        raise SpecificationError(
            f"{argument} of {show(outcome)} must be a dict like {example}, not {described(given)}."
        )
    return dict(given or {})

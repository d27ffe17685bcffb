"""Turn a slip in a call of a public method into an `HCMError` that names the argument.

`explains_slips` wraps the methods of `Fit` and of the builders. An unknown keyword is refused
before the call. The types of the arguments are compared with their annotations only after a call
has failed, so that whatever works goes on working, and a good call costs nothing. The wrapper also
has a fit refuse new data in which a term is not finite at its estimates; see `design.estimates`.
"""

import functools
import inspect
import numbers
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd

from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.estimates import at_estimates
from hcm_pymc.design.tables.table import Table
from hcm_pymc.errors import DataError, HCMError, SpecificationError, check_keywords, listing, show
from hcm_pymc.results.state import FitState
from hcm_pymc.results.storage.used_columns import frames_of, is_reduced

_Class = TypeVar("_Class", bound=type)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# For a class in an annotation: what a message calls it, and what else may stand for it.
_KINDS: dict[object, tuple[str, tuple[type, ...]]] = {
    str: ("one name", (str,)),
    int: ("a whole number", (numbers.Integral,)),
    float: ("a number", (numbers.Real,)),
    bool: ("True or False", (bool, np.bool_)),
    Mapping: ("a dict", (Mapping,)),
    Sequence: ("a list", (list, tuple, range)),
    Iterable: ("a list", (Iterable,)),
    pd.DataFrame: ("a DataFrame", (pd.DataFrame,)),
}


def explains_slips(cls: _Class) -> _Class:
    """Apply `explained` to each public method that a class defines."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, explained(method))
    return cls


def explained(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function raise a `SpecificationError` where a wrong argument makes it fail."""
    signature, name = inspect.signature(function), function.__name__
    keywords = [x for x in signature.parameters if x != "self"]
    takes_any = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not takes_any:
            check_keywords(name, kwargs, keywords)
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise SpecificationError(
                f"{name} cannot be called so: {error}. Its arguments are {listing(keywords, 20)}. "
                "Give them by name."
            ) from None
        try:
            with _at_estimates(given.get("self")):
                return function(*args, **kwargs)
        except HCMError as error:
            if isinstance(error, DataError):
                _check_columns_were_saved(given, error)
            raise
        except (TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
            _check_types(function, given, error)
            raise

    return checked


def _at_estimates(owner: object) -> AbstractContextManager[None]:
    """Have the method of a fit check the terms of any new data at that fit's estimates."""
    state = getattr(owner, "state", None)
    if not isinstance(state, FitState) or not state.core.spec.options.parameters:
        return nullcontext()
    estimates = dict(zip(state.core.parameters.labels, state.estimate.point, strict=True))
    return at_estimates(state.core.designer.formulas, estimates)


def _check_types(
    function: Callable[..., object], given: Mapping[str, object], error: Exception
) -> None:
    """Refuse the first argument that is not what its annotation says."""
    parameters = inspect.signature(function).parameters
    for name, value in given.items():
        if parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
            continue
        annotated = types.SimpleNamespace(__annotations__={name: parameters[name].annotation})
        try:
            hint = typing.get_type_hints(annotated, function.__globals__)[name]
        except (NameError, TypeError):  # a class that is imported for type checkers alone
            continue
        if hint is not inspect.Parameter.empty and not _conforms(value, hint):
            raise SpecificationError(
                f"{name}= of {function.__name__} takes {_described(hint)}, not {_shown(value)}."
                f"{_way_out(value, hint)}"
            ) from error


def _conforms(value: object, hint: object) -> bool:
    """Tell whether a value has the type of an annotation. What cannot be told passes."""
    origin, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin is typing.Literal:
        return any(isinstance(value, type(part)) and value == part for part in parts)
    if origin is pd.DataFrame and hasattr(value, "to_pandas"):
        return True
    try:
        if not isinstance(value, _KINDS[origin][1] if origin in _KINDS else origin):  # type: ignore[arg-type]
            return False
    except TypeError:
        return True
    if origin is Mapping and parts and isinstance(value, Mapping):
        return all(_conforms(k, parts[0]) and _conforms(x, parts[1]) for k, x in value.items())
    if origin in (Sequence, Iterable) and parts and isinstance(value, Sequence):
        return all(_conforms(x, parts[0]) for x in value)
    return True


def _described(hint: object) -> str:
    """Say in words what an annotation allows."""
    origin, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(_described(x) for x in parts if x is not types.NoneType))
    if origin is typing.Literal:
        return " or ".join(map(show, parts))
    text = _KINDS[origin][0] if origin in _KINDS else f"a {getattr(origin, '__name__', origin)}"
    if origin in (Mapping, Sequence, Iterable) and parts and isinstance(parts[-1], type):
        plurals = {str: "names", float: "numbers", int: "whole numbers"}
        return f"{text} of {plurals.get(parts[-1], parts[-1].__name__ + 's')}"
    return text


def _shown(value: object) -> str:
    """Write a short value as it was typed, and else name its type."""
    is_short = isinstance(value, str | numbers.Number | list | tuple | dict | set | None)
    text = repr(value) if is_short else ""
    return text if 0 < len(text) <= 60 and "\n" not in text else f"this {type(value).__name__}"


def _way_out(value: object, hint: object) -> str:
    if _conforms("", hint) and isinstance(value, pd.Series):
        return " Pass the name of a column or an outcome, and not its values."
    if _conforms("", hint) and not _conforms([], hint) and isinstance(value, list | tuple):
        return " Make one call for each."
    return ""


def _check_columns_were_saved(given: Mapping[str, object], error: DataError) -> None:
    """Say why a column that an argument names is absent from a fit saved with data="used"."""
    owner = given.get("self")
    core = getattr(getattr(owner, "state", owner), "core", None)
    if not isinstance(core, ModelCore) or not is_reduced(core.designer.data):
        return
    tables = [Table(frame) for frame in frames_of(core.designer.data).values()]
    for value in given.values():
        names = [*value, *value.values()] if isinstance(value, dict) else value
        for name in names if isinstance(names, list | tuple) else [names]:
            if not isinstance(name, str) or any(name in table for table in tables):
                continue
            if show(name) in str(error):
                raise DataError(
                    f'{error} This fit was saved with data="used", which keeps only the columns '
                    f"that the model reads. Pass data that have {show(name)}, or save the "
                    'original fit with data="all".'
                ) from None

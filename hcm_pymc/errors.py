"""The errors and warnings of the library, and the helpers that write their messages.

Every error is an `HCMError`, which is a `ValueError`, and every warning an `HCMWarning`. A message
names the place, the cause and the way out. `show`, `listing`, `counted` and `suggest` make all
messages quote values and offer near matches in the same way.
"""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numpy.linalg import LinAlgError


class HCMError(ValueError):
    """The base of every error that this library raises on purpose."""


class SpecificationError(HCMError):
    """The model, or an argument of a call, is written wrongly."""


class DataError(HCMError):
    """The table does not hold what the model needs."""


class IdentificationError(SpecificationError, DataError):
    """The data cannot tell some parameters apart."""


class EstimationError(HCMError):
    """A fit could not be carried out."""


class FileError(HCMError):
    """A fit could not be saved or loaded."""


class NotPositiveDefiniteError(HCMError, LinAlgError):
    """A matrix that should be a covariance is not one."""


class HCMWarning(UserWarning):
    """The base of every warning of this library."""


class DataWarning(HCMWarning):
    """The data can be used, but perhaps not as the analyst meant."""


class ConvergenceWarning(HCMWarning):
    """A fit ended, but its numbers should not be trusted as they are."""


class ApproximationWarning(HCMWarning):
    """An approximate likelihood is too far from the true one for this model."""


_is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back the library's warnings, in this thread alone."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str, category: type[HCMWarning] = DataWarning) -> None:
    """Issue a warning that points at the first caller outside the package, unless `silenced`."""
    if _is_quiet.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: object) -> str:
    """Write a value as a message quotes it: text in double quotes, the rest bare."""
    if isinstance(value, tuple):
        return f"({', '.join(show(part) for part in value)})"
    return f'"{value}"' if isinstance(value, str) else str(value)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote values and join them with commas. After `most` of them, say how many more there are."""
    values = list(values)
    text = ", ".join(show(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most} more"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "7 rows"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def suggest(name: object, valid: Iterable[object]) -> str:
    """Give the sentence that follows a wrong name: its near matches, or else the valid names."""
    valid = list(valid)
    by_spelling: dict[str, list[object]] = {}
    for option in valid:
        by_spelling.setdefault(str(option).strip().casefold(), []).append(option)
    near = difflib.get_close_matches(str(name).strip().casefold(), by_spelling, n=3, cutoff=0.6)
    if near:
        return f"Did you mean {' or '.join(show(x) for key in near for x in by_spelling[key])}?"
    return f"Choose from {listing(valid)}." if valid else "There is none to choose from."


def check_option(argument: str, value: object, options: Iterable[object]) -> None:
    """Refuse a value that is not one of the options of an argument."""
    options = list(options)
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise SpecificationError(
            f"{argument}={show(value)} is not known. Choose from {listing(options)}."
        )


def check_keywords(where: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Refuse keyword arguments that a call does not take. `where` names the call."""
    valid = list(valid)
    for keyword in given:
        if keyword not in valid:
            raise SpecificationError(
                f"{where} takes no argument {show(keyword)}. {suggest(keyword, valid)}"
            )


def unavailable(feature: str, way_out: str) -> SpecificationError:
    """Make the error for a part of the interface that this version does not implement."""
    return SpecificationError(f"{feature} is not available in this version. {way_out}")

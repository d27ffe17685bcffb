"""The decorator that completes a builder's signature and docstring.

Every builder lists the common arguments (`person`, `priors` and the other fields of `Options`) in
its own signature, so that an editor shows them. They are described once, in the docstring of
`Model`, and `builder` copies that text to where ``help`` and the documentation site read it.
"""

import dataclasses
import functools
import inspect
import re
from typing import Any, TypeVar

from hcm_pymc.builders.model import Model
from hcm_pymc.errors import check_keywords
from hcm_pymc.results.calls import explains_slips
from hcm_pymc.spec.model import Options

_Builder = TypeVar("_Builder", bound=Model)

_COMMON = [field.name for field in dataclasses.fields(Options)]
# The entry that stands for the common arguments in a builder's own docstring.
_PLACEHOLDER = re.compile(r",\s+".join(_COMMON) + r"\n    See `Model`\.\n")


def builder(cls: type[_Builder]) -> type[_Builder]:
    """Document the common arguments in a builder, and have it suggest what a wrong keyword meant.

    Python's own error for an unknown keyword is a TypeError. Here it is a `SpecificationError`.
    """
    initialise = cls.__init__
    _self, *keywords = inspect.signature(initialise).parameters

    @functools.wraps(initialise)
    def checked(self: _Builder, /, *args: Any, **kwargs: Any) -> None:
        check_keywords(type(self).__name__, kwargs, keywords)
        initialise(self, *args, **kwargs)

    cls.__init__ = checked  # type: ignore[method-assign, assignment]
    if cls.__doc__:  # python -OO drops docstrings
        cls.__doc__ = _PLACEHOLDER.sub(lambda _: _common_entries(), inspect.cleandoc(cls.__doc__))
    return explains_slips(cls)


def _common_entries() -> str:
    """Cut the entries of the common arguments from `Model`: from the first to a blank line."""
    text = inspect.cleandoc(Model.__doc__ or "")
    start = text.index(f"{_COMMON[0]} :")
    return text[start : text.index("\n\n", start) + 1]

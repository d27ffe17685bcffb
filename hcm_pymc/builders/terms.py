"""Check a builder's ``terms=``, and wrap each of its functions for the rest of the package."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from hcm_pymc.errors import unavailable
from hcm_pymc.spec.model import Options

# The name of each term -> a function from tensors of data by name to a tensor with an entry a row.
Terms: TypeAlias = Mapping[str, Callable[[Any], object]]


def with_terms(options: Options, terms: Terms | None) -> Options:
    """Give the options with the functions of ``terms=``. Only those import PyMC."""
    if terms:
        raise unavailable("terms=", "Write the term in a formula.")
    return replace(options, terms=None)

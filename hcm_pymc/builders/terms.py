"""Check a builder's ``terms=``, and wrap each of its functions for the rest of the package."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from hcm_pymc import compat
from hcm_pymc.design.term_function import TermFunction
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.records import described

# The name of each term -> a function from tensors of data by name to a tensor with an entry a row.
Terms: TypeAlias = Mapping[str, Callable[[Any], object]]


def read_terms(terms: Terms | None) -> dict[str, TermFunction] | None:
    """Give a new `TermFunction` for each function. PyMC is imported only if there is one."""
    if terms is not None and not isinstance(terms, Mapping):
        raise SpecificationError(
            f'terms= takes a dict of functions by name, like {{"wiggle": wiggle}}, not '
            f"{described(terms)}."
        )
    if not terms:
        return None
    for name, function in terms.items():
        if not isinstance(name, str) or not name.isidentifier() or name == "Intercept":
            raise SpecificationError(
                f"terms= has the key {show(name)}, which a formula could not name. Use a word of "
                'letters, digits and underscores, other than "Intercept".'
            )
        if not callable(function):
            raise SpecificationError(
                f"terms[{show(name)}] is {described(function)}, but must be a function of the "
                'data, such as lambda data: pm.Normal("slope") * data["age"].'
            )
    compat.arviz()
    from hcm_pymc.graphs.terms import PymcTerm

    return {name: PymcTerm(name, function) for name, function in terms.items()}

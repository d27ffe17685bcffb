"""An editor shows every argument of a builder or a method, and its docstring describes each."""

import dataclasses
import inspect
import re

import pytest

import hcm_pymc as hcm
from hcm_pymc.spec.model import Options
from tests import example_models

BUILDERS = [getattr(hcm, name) for name in example_models.BUILDERS]
METHODS = {
    method.__qualname__: method
    for owner in (hcm.Fit, *BUILDERS)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_")
}


@pytest.mark.parametrize("builder", BUILDERS)
def test_a_builder_shows_the_common_arguments_with_their_defaults(builder):
    shown = inspect.signature(builder).parameters
    common = {field.name: field.default for field in dataclasses.fields(Options)}
    assert issubclass(builder, hcm.Model)
    assert {name: shown[name].default for name in common} == common
    assert all(x.kind is not x.VAR_KEYWORD for x in shown.values())


@pytest.mark.parametrize("builder", BUILDERS)
def test_a_misspelt_keyword_gets_its_near_match(builder):
    message = f'{builder.__name__} takes no argument "prior". Did you mean "priors"'
    with pytest.raises(hcm.SpecificationError, match=message):
        builder(None, prior={})


@pytest.mark.parametrize("function", [*BUILDERS, *METHODS.values()])
def test_each_argument_has_an_entry_of_its_own(function):
    entries = re.findall(r"^\**(\w+)(?: : .*)?$", inspect.getdoc(function), flags=re.MULTILINE)
    assert set(inspect.signature(function).parameters) - {"self"} <= set(entries)

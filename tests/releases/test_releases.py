"""A program written against a release keeps working. Each folder here records one release."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests import example_models
from tests.releases import interface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/signatures.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

# What a release took through **kwargs, with the defaults that it gave them.
_COMMON = dict.fromkeys(["person", "weights", "priors", "fixed", "tied"], "None")
_COMMON |= {"likelihood": "'auto'", "mvncd": "'auto'", "grid_nodes": "None", "sobol_points": "None"}
_TABLE = {"outcome": "None", "by": "None", "draws": "200", "prob": "0.95"}
PASSED_ON = {f"hcm.{builder}": _COMMON for builder in example_models.BUILDERS} | {
    "hcm.Fit.discount_rate": _TABLE | {"data": "None"},
    "hcm.Fit.plot_scenario": _TABLE | {"shock": "None", "base": "None"},
}


def recorded(release, part):
    return json.loads((release / f"{part}.json").read_text())


def broken_calls(name, then, now):
    """Name the calls that a released signature took and the present one does not."""
    kinds = {
        argument: (place, kind, default) for place, (argument, kind, default) in enumerate(now)
    }
    has_kwargs = any(kind == "VAR_KEYWORD" for _, kind, _ in now)
    for place, (argument, kind, default) in enumerate(then):
        if kind == "VAR_KEYWORD" and not has_kwargs:
            for keyword, value in PASSED_ON.get(name, {f"**{argument}": None}).items():
                if keyword not in kinds or kinds[keyword][2] != value:
                    yield f"{name} no longer takes {keyword}={value}"
        elif kind != "VAR_KEYWORD":
            new_place, new_kind, new_default = kinds.get(argument, (None, None, None))
            is_moved = kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind)
            if new_kind is None or is_moved or default not in (None, new_default):
                yield f"{name} has changed its argument {argument}"
    known = {argument for argument, _, _ in then}
    for argument, kind, default in now:
        if argument not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} has the new argument {argument}, which needs a default"


def test_every_public_name_takes_the_calls_that_it_took(release):
    present, broken = interface.signatures(), []
    for name, then in recorded(release, "signatures").items():
        if name not in present:
            broken.append(f"{name} is gone")
        elif then and "bases" in then:
            broken += [
                f"{name} is no {x}" for x in then["bases"] if x not in present[name]["bases"]
            ]
        elif then:
            broken += broken_calls(name, then["arguments"], present[name]["arguments"])
    assert broken == []


def test_parameters_keep_their_labels_and_their_order(release):
    then, present = recorded(release, "labels"), interface.labels()
    assert {name: present[name] for name in then} == then


@pytest.mark.parametrize("builder", example_models.BUILDERS)
def test_tables_keep_their_index_and_their_columns(release, builder):
    present = interface.layouts(builder)
    for name, then in recorded(release, "tables")[builder].items():
        columns = [column for column in present[name]["columns"] if column in then["columns"]]
        assert (name, present[name]["index"], columns) == (name, then["index"], then["columns"])


def test_the_example_of_its_readme_prints_what_it_printed(release, capsys):
    exec((release / "readme_example.txt").read_text(), {})
    plt.close("all")
    printed, shown = capsys.readouterr().out.split(), (release / "readme_output.txt").read_text()
    for word, expected in zip(printed, shown.split(), strict=True):
        if expected.lstrip("-").replace(".", "").isdigit():
            assert float(word) == pytest.approx(float(expected), abs=0.011)  # one printed digit
        else:
            assert word == expected

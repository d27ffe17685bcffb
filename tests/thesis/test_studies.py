"""Every model of Gopinath (1995) recovers its simulated truth, with the call that the docs give."""

import re
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import hcm_pymc as hcm
from tests.oracles.iclv import ml
from tests.thesis import chapter4, chapter5, chapter6, chapter7

STUDIES = chapter4.STUDIES | chapter5.STUDIES | chapter6.STUDIES | chapter7.STUDIES
PAGE = Path(__file__).parents[2] / "docs" / "thesis.md"


@cache
def page():
    """Give the names that the page defines, and the number of parameters and call of each row."""
    text, names = PAGE.read_text(), {"hcm": hcm}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    rows = re.findall(r"^\| ([^|]+) \| [^|]+ \| (\d+) \| `(.+)` \|$", text, re.MULTILINE)
    return names, {key: (int(count), call) for key, count, call in rows}


def test_the_page_has_a_row_for_each_study():
    assert list(page()[1]) == list(STUDIES)


@pytest.mark.parametrize("key", STUDIES)
def test_the_call_in_the_docs_is_the_model_of_the_study(key):
    (names, rows), study = page(), STUDIES[key]
    (count, call), data = rows[key], study.data(80 if key in chapter4.STUDIES else 40)
    shown = eval(call, names | {"data": data})
    free = shown.parameters.index[shown.parameters["free"]]
    assert set(free) == set(study.truth)
    assert len(free) == count
    assert shown.core.spec == study.build(data).core.spec


@pytest.mark.slow
@pytest.mark.parametrize("key", STUDIES)
def test_default_starts_recover_the_truth(key):
    study = STUDIES[key]
    model, truth = study.build(study.data()), pd.Series(study.truth)
    fit = ml(model)
    assert fit.converged
    assert fit.loglik > ml(model, starts=study.truth).loglik - 0.05
    z = (fit.params - truth) / fit.summary()["sd"]
    assert (z[truth.index].abs() < 3.5).all()

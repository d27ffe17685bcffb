"""A term knows its parts, levels and alternative, and its label is made from them."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.design.formulas.formula import Formula

RNG = np.random.default_rng(0)
ROWS = 60
FRAME = pd.DataFrame(
    {
        "a": pd.Categorical(RNG.choice(["p@q", "r:s", "(1, 2]"], ROWS)),
        "b": pd.Categorical(RNG.choice([0, 1, 5], ROWS)),
        "c c": pd.Categorical(RNG.choice(["u", "v"], ROWS)),
        "x": RNG.uniform(1, 3, ROWS),
        "y": RNG.normal(size=ROWS),
    }
)


def evaluated(text, frame=FRAME):
    formula = Formula(text, "the test", ())
    return formula, formula.sparse_matrix(
        {x: frame[x] for x in formula.variables}, len(frame)
    ).toarray()


@pytest.mark.parametrize(
    "text",
    [
        "a:b",
        "x + a:x + b:a:x",
        "a:b:`c c` + y",
        "b + a:b:`c c`:x",
        "a*b*x",
        "C(a, contr.treatment('r:s')):x + C(b, contr.sum)*y",
        "C(a, contr.helmert) + C(b, contr.poly) + C(`c c`, contr.diff) + C(b, contr.poly):x",
        "C(b, [[1, 0], [0, 1], [-1, -1]]) + C(a, contr.SAS)",
        "bs(x, df=4):a + poly(y, 2) + cr(x, df=3)",
        "I(x > 2):a + center(y):np.log(x) + C(y > 0) + 2:x",
    ],
)
def test_columns_and_labels_are_those_of_formulaic(text):
    formula, matrix = evaluated(text)
    expected = formulaic.model_matrix(text, FRAME, context={})
    assert [term.name for term in formula.terms] == list(expected.columns[1:])
    assert_allclose(matrix, expected.to_numpy(float)[:, 1:], atol=1e-14)
    again = formula.sparse_matrix({x: FRAME[x][:2] for x in formula.variables}, 2).toarray()
    assert_allclose(again, matrix[:2], atol=1e-14)


def test_a_term_has_the_level_and_the_variables_of_each_part():
    term = evaluated("a + x + C(b):bs(x, df=4):a")[0].terms[-1]
    assert [(x.factor, x.level, x.basis) for x in term.parts] == [
        ("b", 5, None),
        (None, None, 4),
        ("a", "r:s", None),
    ]
    assert [set(x.variables) for x in term.parts] == [{"b"}, {"x"}, {"a"}]


def test_the_name_of_a_factor_does_not_stand_for_its_interactions():
    terms = evaluated("C(a)*C(b)")[0].terms
    assert [x.name for x in terms if "a" in x.aliases] == ["C(a)[T.p@q]", "C(a)[T.r:s]"]
    assert sum("a:b" in x.aliases for x in terms) == 4


def test_a_level_that_starts_with_underscores_keeps_its_dummy():
    frame = pd.DataFrame({"a": pd.Categorical(["A", "__other__", "A"])})
    assert_allclose(evaluated("a", frame)[1], [[0], [1], [0]])


def test_a_huge_interaction_is_refused_before_it_is_made():
    levels = pd.Categorical(np.arange(20_000) % 400)
    with pytest.raises(hcm.HCMError, match=r'"a:b".*159,999 parameters'):
        evaluated("a*b", pd.DataFrame({"a": levels, "b": levels}))


def test_two_terms_with_one_label_are_refused():
    data = FRAME.assign(**{"x@v": FRAME.y})
    with pytest.raises(hcm.HCMError, match='Two terms would have the label "x@v"'):
        hcm.ChoiceModel(data, hcm.Choice("c c", "`x@v`", specific={"v": "x"}))

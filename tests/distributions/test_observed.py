"""A value that is no level is refused where it can be seen, and has no probability elsewhere."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.distributions import MultinomialProbit, MvOrderedProbit, RankedProbit

UTILITY, OFFERED = np.array([0.3, -0.2, 0.6]), [[1, 1, 1], [1, 0, 1]]
# Each makes a variable of two rows, and is followed by values that it can take.
FAMILIES = {
    "choice": (lambda **x: MultinomialProbit("y", UTILITY, available=OFFERED, **x), [1, 2]),
    "ranks": (
        lambda **x: RankedProbit("y", UTILITY, available=OFFERED, **x),
        [[2, 3, 1], [1, 0, 0]],
    ),
    "items": (
        lambda **x: MvOrderedProbit("y", [0, 0.2], [[-1, 1], [0, np.inf]], np.eye(2), **x),
        [[2, 1], [0, 0]],
    ),
}
# In each the second row is wrong.
WRONG = [
    ("choice", [1, 1.5], r'MultinomialProbit "y" .* 1.5 at index 1\): it takes whole numbers'),
    ("choice", [1, np.inf], "whole numbers"),
    ("choice", [1, 3], "levels are 0 to 2"),
    ("choice", [1, -1], "levels are 0 to 2"),
    ("choice", [1, 1], "not available"),
    ("ranks", [[2, 3, 1], [1.5, 0, 0]], "1.5 at index 1, 0"),
    ("ranks", [[2, 3, 1], [1, 0, 4]], "a rank is 1 to 3"),
    ("ranks", [[2, 3, 1], [1, 0, 1]], "ties and gaps"),
    ("ranks", [[2, 3, 1], [1, 0, 3]], "ties and gaps"),
    ("ranks", [[2, 3, 1], [0, 0, 0]], "ranks nothing"),
    ("ranks", [[2, 3, 1], [1, 2, 0]], "not available"),
    ("items", [[2, 1], [0.5, 0]], "whole numbers"),
    ("items", [[2, 1], [3, 0]], "levels are 0 to 2"),
    ("items", [[2, 1], [0, 2]], "cut point of inf"),
]


@pytest.mark.parametrize("wrap", [np.array, lambda x: pm.Data("data", np.array(x))])
@pytest.mark.parametrize(("family", "values", "message"), WRONG)
def test_an_observed_value_that_is_no_level_is_refused(family, values, message, wrap):
    with pm.Model(), pytest.raises(hcm.DataError, match=message):
        FAMILIES[family][0](observed=wrap(values))


@pytest.mark.extended
@pytest.mark.parametrize("family", FAMILIES)
def test_such_a_value_has_no_probability_when_it_is_set_later(family):
    make, valid = FAMILIES[family]
    with pm.Model() as model:
        variable = make(observed=pm.Data("data", np.array(valid, float)))
        logp = model.compile_logp(sum=False, mode="FAST_COMPILE")
        expected = pm.logp(variable, valid).eval(mode="FAST_COMPILE")
        assert_allclose(logp({})[0], expected)
        for values in (x for name, x, _ in WRONG if name == family):
            pm.set_data({"data": np.array(values, float)})
            assert_allclose(logp({})[0], [expected[0], -np.inf])


def test_the_density_of_a_fraction_is_zero():
    choice = MultinomialProbit.dist(np.zeros(3))
    logp = pm.logp(choice, pt.as_tensor([1.0, 1.5, np.nan])).eval(mode="FAST_COMPILE")
    assert_allclose(np.exp(logp), [1 / 3, 0, 0])


def test_the_levels_are_found_from_a_dimension():
    with pm.Model(coords={"mode": ["bus", "car"]}), pytest.raises(hcm.DataError, match="0 to 1"):
        MultinomialProbit("y", pm.Normal("constant", dims="mode"), observed=pd.Series([1, 2]))


def test_names_of_levels_are_refused():
    with pm.Model(), pytest.raises(hcm.DataError, match="position of each level"):
        MultinomialProbit("y", UTILITY, observed=pd.Series(["bus", "car"]))


@pytest.mark.parametrize(
    ("outcome", "value", "message"),
    [
        (hcm.Ordinal("y"), 1.5, r'1.5, in row 4 of the column "y"\).* from 0 to 2'),
        (hcm.Ordinal("y"), 3, "from 0 to 2"),
        (hcm.Ordinal("y"), -1, "from 0 to 2"),
        (hcm.Count("y"), 1.5, "whole number"),
        (hcm.Continuous("y"), np.inf, "finite"),
    ],
)
def test_the_fused_form_refuses_such_a_value_too(outcome, value, message):
    answers = np.tile([0.0, 1, 2], 5)
    built = hcm.ChoiceModel(pd.DataFrame({"y": answers}), outcome).build()
    answers[4] = value
    with pytest.raises(hcm.DataError, match=message):
        changed = pm.observe(built, {"answers": answers[:, None]})
        changed.compile_logp(mode="FAST_COMPILE")(built.initial_point())

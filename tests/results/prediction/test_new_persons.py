"""A person gets the same result alone as among others, under any spelling of their id."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests import example_models

DATA = example_models.table(60, 4).assign(id=lambda x: x.id.str[1:].astype(int))


@pytest.fixture(scope="module")
def fit():
    model = hcm.ChoiceModel(
        DATA,
        example_models.choice(random={"male@car": "normal", "time": "normal"}),
        person="id",
        fixed={"mode_random_sd[male@car]": 1.2, "mode_random_sd[time]": 0.5},
    )
    return model.fit("map", random_seed=1, progressbar=False, draws=20)


def test_a_person_whose_column_is_zero_has_the_populations_taste_for_it(fit):
    woman = DATA.id[DATA.male == 0].iloc[0]
    found = fit.individual_tastes(DATA[DATA.id == woman]).loc[(woman, "male@car")]
    assert_allclose(found, [fit.params["mode_coef[male@car]"], 1.2], atol=0.05)


def test_a_history_finds_ids_that_are_padded_with_zeros(fit):
    padded = DATA.assign(id=DATA.id.map("{:03d}".format))
    pd.testing.assert_frame_equal(
        fit.predict(DATA, history=padded), fit.predict(DATA, history=DATA), atol=1e-6
    )


def test_draws_must_be_a_count_even_where_the_mode_is_used(fit):
    with pytest.raises(hcm.SpecificationError, match="draws='many' must be a whole number"):
        fit.predict(draws="many")

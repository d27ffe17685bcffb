"""Effects of columns whose names are unusual, or that the model does not read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from tests.oracles.iclv import ml


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 4, (200, 3)), columns=["fee_p", "fee_q", "fee_r"])
    table["# trips"] = rng.poisson(3, 200)
    return table.assign(pick=np.where(rng.logistic(table.fee_p - table.fee_q) > 0, "q", "p"))


def test_a_scenario_on_an_alternative_that_nobody_chose_says_why_nothing_changes(data):
    with pytest.warns(hcm.HCMWarning, match="fee_r"):
        fit = ml(hcm.ChoiceModel(data, hcm.Choice("pick", "fee")))
    with pytest.warns(hcm.HCMWarning, match="fee_r.* Nobody chose its alternative"):
        table = fit.scenario(data.assign(fee_r=0.0), draws=5)
    assert not table["change"].any()


def test_a_quoted_name_may_hold_a_hash_sign(data):
    fit = ml(hcm.ChoiceModel(data, hcm.Continuous("fee_p", "np.log1p(`# trips`)")))
    slope = np.polyfit(np.log1p(data["# trips"]), data.fee_p, 1)[0]
    effect = fit.marginal_effects("# trips", kind="continuous", draws=5)["estimate"]
    assert_allclose(effect, slope * np.mean(1 / (1 + data["# trips"])), rtol=1e-3)


def test_the_surplus_of_a_change_that_is_not_read_is_refused(data):
    two = data.drop(columns="fee_r")
    fit = ml(hcm.ChoiceModel(two, hcm.Choice("pick", "fee")))
    with pytest.raises(hcm.SpecificationError, match=r'only "Fee_p".*Did you mean "fee_p"'):
        fit.consumer_surplus(two.assign(Fee_p=9.0), "fee", draws=5)
    with pytest.raises(hcm.SpecificationError, match="needs the data after the change"):
        fit.consumer_surplus(None, "fee", draws=5)

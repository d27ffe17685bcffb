"""Attributes that differ in kind between the alternatives of a wide table."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax

import hcm_pymc as hcm

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({f"price_{x}": RNG.uniform(1, 3, 90) for x in "ab"})
DATA = DATA.assign(**{f"brand_{x}": RNG.choice(["u", "v"], 90) for x in "ab"})
DATA["pick"] = RNG.choice(["a", "b", "out"], 90)


def test_an_opt_out_may_have_a_fixed_price_and_a_level_of_its_own():
    data = DATA.assign(price_out=9.0, brand_out="zero")
    model = hcm.ChoiceModel(data, hcm.Choice("pick", "price + brand"))
    values = {"Intercept@b": 0.1, "Intercept@out": 3.0, "price": -0.5, "brand[T.v]": 0.4}
    a, b = (-0.5 * data[f"price_{x}"] + 0.4 * (data[f"brand_{x}"] == "v") for x in "ab")
    logs = log_softmax(np.column_stack([a, b + 0.1, np.full(90, 3.0 - 4.5)]), axis=1)
    found = model.loglik({f"pick_coef[{k}]": x for k, x in values.items()})
    assert found == pytest.approx(logs[pd.get_dummies(data.pick).to_numpy()].sum())


def test_numbers_beside_words_do_not_become_a_factor_in_silence():
    data = DATA[DATA.pick != "out"].assign(
        price_a=lambda x: x.price_a.round(1),
        price_b=lambda x: x.brand_b.map({"u": "free", "v": "cheap"}),
    )
    with pytest.warns(hcm.HCMWarning) as said:
        hcm.ChoiceModel(data, hcm.Choice("pick", "price", constants=False))
    assert any('"price"' in str(x.message) and "as a factor" in str(x.message) for x in said)

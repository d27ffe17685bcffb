"""A factor whose levels are whole numbers and fractions has the likelihood of its dummies."""

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm


def test_whole_levels_beside_fractions_keep_their_labels():
    data = pd.DataFrame({"g": np.tile([0.1, 1.5, 3.0], 4), "y": np.repeat([0, 1], 6)})
    model = hcm.ChoiceModel(data, hcm.Binary("y", "C(g)", link="logit"))
    params = {"y_coef[Intercept]": 0.0, "y_coef[C(g)[T.1.5]]": 1.0, "y_coef[C(g)[T.3]]": 2.0}
    index = np.tile([0.0, 1.0, 2.0], 4)
    assert model.loglik(params) == pytest.approx((data.y * index - np.logaddexp(0, index)).sum())

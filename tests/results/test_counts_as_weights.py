"""Whole numbers as weights count choosers, and what cannot take them so says it."""

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm

QUIET = {"random_seed": 1, "progressbar": False}
# Of 1,000 choosers, 300 say yes. The log-odds have the variance 1 / 300 + 1 / 700.
COUNTS = pd.DataFrame({"yes": [1, 0] * 10, "n": [30, 70] * 10})


def model(data):
    return hcm.ChoiceModel(data, hcm.Binary("yes", "1", link="logit"), weights="n")


def test_the_bootstrap_resamples_choosers_and_says_so():
    with pytest.warns(hcm.DataWarning, match="resampled 1,000 choosers"):
        table = model(COUNTS).fit("ml", **QUIET).bootstrap(60, **QUIET)
    assert table["sd"].item() == pytest.approx(np.sqrt(1 / 300 + 1 / 700), rel=0.25)


@pytest.mark.extended
def test_sampling_weights_are_resampled_by_person_without_a_warning():
    fit = model(COUNTS.assign(n=COUNTS.n / 50)).fit("ml", se="robust", **QUIET)
    assert fit.bootstrap(60, **QUIET)["sd"].item() == pytest.approx(np.sqrt(2 / 10), rel=0.3)
    fit.cross_validate(2, **QUIET)


def test_the_sandwich_and_cross_validation_say_that_they_do_not_count():
    with pytest.warns(hcm.DataWarning, match="sandwich takes them as sampling weights"):
        fit = model(COUNTS).fit("ml", se="robust", **QUIET)
    with pytest.warns(hcm.DataWarning, match="holds out whole rows"):
        fit.cross_validate(2, **QUIET)

"""Relative changes, merged levels, the direct effect in space, and arguments of the wrong kind."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import hcm_pymc as hcm
from tests import example_models
from tests.results.known_fits import fit_at

N, RNG = 40, np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "lanes": RNG.gamma(2, 0.5, N),
        "male": RNG.integers(2, size=N),
        "days": np.arange(N) % 4 + 1,
        "owns": RNG.integers(2, size=N),
    }
)
# Each unit's neighbours are the two before it and the one after it, on a ring.
W = sum(np.roll(np.eye(N), k, axis=1) for k in (-2, -1, 1)) / 3
CUTS = {"days_cut[1]": 0.0, "days_cut[2]": 0.8, "days_cut[3]": 1.9}
PARAMS = {"spatial_lag": 0.6, "days_coef[lanes]": 0.4, "days_coef[male]": -0.5, **CUTS}
DRAWS = [{"days_coef[lanes]": x, "spatial_lag": x} for x in (0.1, 0.3, 0.5, 0.7)]


@functools.cache
def spatial():
    model = hcm.SpatialGOR(DATA, hcm.Ordinal("days", "lanes + male"), spatial_weights=W)
    return fit_at(model, PARAMS, DRAWS)


def probabilities(lanes, male, changes=None):
    p = PARAMS | (changes or {})
    multiplier = np.linalg.inv(np.eye(N) - p["spatial_lag"] * W)
    mean = multiplier @ np.asarray(p["days_coef[lanes]"] * lanes + p["days_coef[male]"] * male)
    sd = np.linalg.norm(multiplier, axis=1)
    return np.diff(ndtr(np.subtract.outer([*CUTS.values()], mean) / sd).T, prepend=0, append=1)


def test_relative_changes_of_merged_levels_have_the_intervals_of_their_draws():
    def relative(changes=None):
        before, after = (
            probabilities(k * DATA.lanes, DATA.male, changes)[:, 2:].sum() for k in (1, 1.1)
        )
        return after / before - 1

    more = DATA.assign(lanes=1.1 * DATA.lanes)
    table = spatial().scenario(more, relative=True, merge={"often": [3, 4]}, draws=4)
    assert table.index.tolist() == [1, 2, "often"]
    draws = [relative(x) for x in DRAWS]
    expected = [relative(), np.std(draws), *np.quantile(draws, [0.025, 0.975])]
    assert_allclose(table.loc["often", ["change", "sd", "2.5%", "97.5%"]], expected, rtol=1e-4)
    assert_allclose(table["before"].sum(), 1)


def test_the_direct_effect_in_space_is_that_of_treating_a_unit_alone():
    lanes, nobody = DATA.lanes, np.zeros(N)
    alone = np.array([probabilities(lanes, np.eye(N)[i])[i] for i in range(N)])
    direct = (alone - probabilities(lanes, nobody)).mean(axis=0)
    total = (probabilities(lanes, nobody + 1) - probabilities(lanes, nobody)).mean(axis=0)
    table = spatial().treatment_effects("male", draws=1)["estimate"].unstack()
    expected = np.transpose([direct, 0 * total, total - direct, total])
    assert_allclose(table[["direct", "attitudinal", "spillover", "total"]], expected, atol=1e-5)
    step = spatial().treatment_effects(DATA.assign(lanes=lanes + 1e-5), draws=1)["estimate"] / 1e-5
    slopes = spatial().spatial_effects(draws=1)["estimate"]["lanes"].drop("propensity", level="on")
    assert_allclose(step[slopes.index], slopes, atol=1e-5)


def test_shares_of_joint_outcomes_are_means_of_products():
    model = hcm.GHDM(
        DATA, latents={}, outcomes=[hcm.Binary("owns", "male"), hcm.Ordinal("days", "lanes")]
    )
    own = {"owns_coef[Intercept]": 0.1, "owns_coef[male]": 1.0, "days_coef[lanes]": 0.4}
    fit = fit_at(model, own | CUTS)
    table = fit.shares(
        outcome=["owns", "days"], by="male", merge={"days": {"often": [3, 4]}}, draws=1
    )
    both = ndtr(0.1 + DATA.male) * ndtr(0.4 * DATA.lanes - 0.8)
    assert table.index.names == ["male", "owns", "days"]
    assert_allclose(table["estimate"].loc[:, 1, "often"], both.groupby(DATA.male).mean())
    assert len(fit.plot_scenario(outcome=["owns", "days"], set={"male": 1}, draws=1).axes) == 2


def test_setting_an_attribute_sets_it_for_every_alternative():
    data = example_models.table(30, 1)
    model = hcm.ChoiceModel(data, hcm.Choice("mode", "cost", constants=False))
    fit = fit_at(model, {"mode_coef[cost]": -1.0})
    assert_allclose(fit.scenario(set={"cost": 2}, draws=1)["after"], 1 / 3)
    odds = np.exp(-data[["cost_bus", "cost_car", "cost_walk"]].assign(cost_car=0))
    expected = odds.div(odds.sum(axis=1), axis=0).mean()
    assert_allclose(fit.scenario(set={"cost_car": 0}, draws=1)["after"], expected)
    long = pd.wide_to_long(data, ["cost", "time"], "id", "option", "_", r"\w+").reset_index()
    long["mode"] = long["mode"] == long["option"]
    choice = hcm.Choice("mode", "cost", constants=False, alternative="option", task="id")
    fit = fit_at(hcm.ChoiceModel(long, choice), {"mode_coef[cost]": -1.0})
    assert_allclose(fit.scenario(set={"cost": 2}, draws=1)["after"], 1 / 3)
    free = long["cost"].where(long["option"] != "car", 0)
    assert_allclose(fit.scenario(set={"cost": free}, draws=1)["after"].sort_index(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.shares(merge={"often": [4, 5]}), "5, which is no level"),
        (lambda x: x.shares(merge={"often": []}), "one or more"),
        (lambda x: x.shares(merge={1: [3, 4]}), "another name"),
        (lambda x: x.shares(merge={"day": {"often": [3, 4]}}), 'Did you mean "days"'),
        (lambda x: x.shares(merge=[3, 4]), "takes a dict"),
        (lambda x: x.shares(outcome=DATA["days"]), 'outcome="days"'),
        (lambda x: x.shares(outcome={"days": 1}), "a name or a list"),
        (lambda x: x.shares(by=DATA["male"]), 'by="male"'),
        (lambda x: x.shares(ranking=True), "for a Ranking"),
        (lambda x: x.predict(given=DATA), "a name or a list"),
        (lambda x: x.predict(history=True), "spatial model has none"),
        (lambda x: x.treatment_effects(["male", "lanes"]), "one 0/1 variable"),
        (lambda x: x.treatment_effects(DATA["male"]), "one 0/1 variable"),
        (lambda x: x.scenario(DATA, relative="yes"), "relative="),
        (lambda x: x.scenario(shock=pd.Series({"a": 1})), "takes a dict"),
        (lambda x: x.scenario(set=pd.Series({"male": 1})), "takes a dict"),
        (lambda x: x.plot_scenario(DATA, foo=1), 'no argument "foo"'),
        (lambda x: x.predict(outcomes="days"), 'Did you mean "outcome"'),
    ],
)
def test_an_argument_that_matches_nothing_is_refused(call, message):
    with pytest.raises(hcm.HCMError, match=message):
        call(spatial())


def test_several_attributes_can_be_set_together():
    data = example_models.table(30, 1)
    choice = hcm.Choice("mode", "cost + cost:time", specific={"car": "male"}, constants=False)
    model = hcm.ChoiceModel(data, choice)
    fit = fit_at(model, dict.fromkeys(model.parameters.index, -1.0))
    table = fit.scenario(set={"cost": 2, "time": 3, "male": 1}, draws=1)
    assert_allclose(table["after"], np.array([1, np.exp(-1), 1]) / (2 + np.exp(-1)))

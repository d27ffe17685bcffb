"""Persons who are not in the fitted sample are scored from whatever answers they have."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import hcm_pymc as hcm
from tests import example_models

pytestmark = pytest.mark.filterwarnings("error::hcm_pymc.HCMWarning")

DATA = example_models.table(120, 3)
PEOPLE = ["id", "age", "male", "q1", "q2", "q3"]
ATTRIBUTES = [f"{x}_{mode}" for x in ("cost", "time") for mode in example_models.MODES]


def as_long(wide):
    parts = [
        wide.assign(
            trip=wide.index, option=x, chosen=(wide["mode"] == x) * 1.0, cost=wide[f"cost_{x}"]
        )
        for x in example_models.MODES
    ]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def fitted(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.HCMWarning)
        return model.fit("map", progressbar=False, draws=10, random_seed=1, starts=1)


def hybrid(layout):
    long = {"task": "trip", "alternative": "option"} if layout == "long" else {}
    choice = hcm.Choice("chosen" if long else "mode", "cost", specific={"car": "green"}, **long)
    tables = {"people": DATA[PEOPLE].drop_duplicates(), "trips": DATA[["id", "mode", *ATTRIBUTES]]}
    data = {"wide": DATA, "long": as_long(DATA), "joined": tables}[layout]
    attitude = {"latents": {"green": "age"}, "indicators": example_models.ITEMS}
    weights = "w" if layout == "wide" else None
    return fitted(hcm.ICLV(data, choice=choice, person="id", weights=weights, **attitude))


def mean_given_items(params, person, items):
    """Integrate the latent on a fine grid."""
    latent = params["green_coef[age]"] * person.age + (error := np.linspace(-7, 7, 2001))
    density = np.exp(-(error**2) / 2)
    for item in items:
        cuts = [-np.inf, params[f"{item}_cut[1]"], params[f"{item}_cut[2]"], np.inf]
        index, k = params[f"{item}_coef[green]"] * latent, int(person[item])
        density *= ndtr(cuts[k] - index) - ndtr(cuts[k - 1] - index)
    return np.average(latent, weights=density)


@pytest.mark.parametrize("layout", ["wide", "long", "joined"])
def test_one_person_with_no_tasks_is_scored_from_their_items(layout):
    fit, one = hybrid(layout), DATA[PEOPLE].head(1)
    for new, items in (
        (one, ["q1", "q2", "q3"]),
        (one.assign(q2=np.nan), ["q1", "q3"]),
        (one.drop(columns=["q1", "q2"]), ["q3"]),
        (one[["id", "age"]], []),
    ):
        scores = fit.latent_scores({"people": new} if layout == "joined" else new, draws=1)
        expected = mean_given_items(fit.params, one.iloc[0], items)
        assert scores.loc["p0", "green"] == pytest.approx(expected, abs=2e-3)


def test_a_skipped_item_is_scored_and_serves_as_history():
    fit, one = hybrid("wide"), DATA.head(3)
    blank, absent = one.assign(q2=np.nan), one.drop(columns="q2")
    pd.testing.assert_frame_equal(fit.score(blank, draws=1), fit.score(absent, draws=1))
    assert "choice_loglik" not in fit.score(one.drop(columns="mode"), draws=1).index
    from_history = fit.predict(one, history=one[PEOPLE].head(1), draws=1)
    given = fit.predict(one, given=["q1", "q2", "q3"], draws=1)
    np.testing.assert_allclose(from_history, given, atol=1e-3)
    with pytest.raises(hcm.DataError, match="nothing to score"):
        fit.score(one.drop(columns="mode").assign(q1=np.nan, q2=np.nan, q3=np.nan))
    with pytest.raises(hcm.DataError, match='Did you mean "Q2"'):
        fit.latent_scores(one.rename(columns={"q2": "Q2"}))


def test_without_choices_the_class_probabilities_are_those_of_membership():
    membership = hcm.LogitMembership("age")
    choice = hcm.Choice("mode", "cost + time", constants=False)
    fit = fitted(hcm.LatentClass(DATA, choice, classes=2, membership=membership, person="id"))
    new, params = DATA.head(6), fit.params.filter(like="membership")
    expected = expit(params.iloc[0] + params.iloc[1] * new.age.iloc[[0, 3]])
    for data in (new.assign(mode=None), new.drop(columns="mode"), new[["id", "age"]]):
        for posterior in (True, False):
            found = fit.class_probabilities(data, posterior=posterior, draws=1)
            np.testing.assert_allclose(found["class2"], expected, atol=1e-8)


def test_without_choices_a_taste_is_that_of_the_population():
    choice = hcm.Choice("mode", "cost + time", random={"time": "normal"})
    fit = fitted(hcm.ChoiceModel(DATA, choice, person="id", weights="w"))
    expected = fit.params[["mode_coef[time]", "mode_random_sd[time]"]]
    for data in (DATA.head(3).assign(mode=np.nan, w=0), DATA[["id"]].head(1)):
        np.testing.assert_allclose(
            fit.individual_tastes(data, draws=1).iloc[0], expected, atol=0.06
        )

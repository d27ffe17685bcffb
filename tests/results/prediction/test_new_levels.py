"""A level of a group that the fitted data lacked is predicted from the population of levels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, ndtr, softmax

import hcm_pymc as hcm
from hcm_pymc.design.new_levels import unanswered_as_new
from tests.grouped_survey import ITEMS, MODES, fit_at, grouped_survey

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@pytest.fixture(scope="module")
def survey():
    return grouped_survey()


@pytest.fixture(scope="module")
def moved(survey):
    """Twelve persons, of whom the first eight are in two new zones."""
    rows = survey[survey["id"] < 12]
    return rows.assign(zone=np.where(rows["id"] < 8, 100 + rows["id"] % 2, rows["zone"]))


def effects(fit, name, term, data):
    """Look up each row's effect of its zone, which is 0 in a new one."""
    labels = [f"{name}_group_effect[{term} | zone[{x}]]" for x in data["zone"]]
    return fit.params.reindex(labels).fillna(0.0).to_numpy()


def test_a_probit_with_correlated_effects_has_its_closed_form(survey, moved):
    model = hcm.ChoiceModel(survey, hcm.Binary("owns", "x + (x | zone)"))
    sds = {"owns_group_sd[Intercept | zone]": 1.2, "owns_group_sd[x | zone]": 0.7}
    fit = fit_at(model, sds | {"owns_group_corr[Intercept | zone, x | zone]": -0.5})
    p, x = fit.params, moved["x"].to_numpy()
    index = p["owns_coef[Intercept]"] + effects(fit, "owns", "Intercept", moved)
    index = index + (p["owns_coef[x]"] + effects(fit, "owns", "x", moved)) * x
    variance = (moved["zone"] >= 100) * (1.2**2 - 1.2 * 0.7 * x + (0.7 * x) ** 2)
    expected = ndtr(index / np.sqrt(1 + variance))
    np.testing.assert_allclose(fit.predict(moved)[1], expected, atol=2e-4)
    slope = stats.norm.pdf(index / np.sqrt(1 + variance)) / np.sqrt(1 + variance)
    slope *= (
        p["owns_coef[x]"]
        + effects(fit, "owns", "x", moved)
        - (moved["zone"] >= 100) * (index * (2 * 0.49 * x - 0.84) / (2 * (1 + variance)))
    )
    found = fit.marginal_effects("x", data=moved, draws=2)["estimate"]
    assert found.iloc[-1] == pytest.approx(slope.mean(), abs=2e-4)


def test_a_new_zone_widens_a_latent(survey, moved):
    model = hcm.ICLV(
        survey,
        latents={"care": "age + (1 | zone)"},
        indicators=hcm.Continuous(ITEMS, "care"),
        choice=hcm.Binary("owns", "care"),
        person="id",
    )
    fit = fit_at(model, {"care_group_sd[Intercept | zone]": 1.5})
    p = fit.params
    mean = p["care_coef[age]"] * moved["age"] + effects(fit, "care", "Intercept", moved)
    variance, loading = 1 + (moved["zone"] >= 100) * 1.5**2, p["owns_coef[care]"]
    index = p["owns_coef[Intercept]"] + loading * mean
    expected = ndtr(index / np.sqrt(1 + loading**2 * variance))
    np.testing.assert_allclose(fit.predict(moved)[1], expected, atol=1e-4)
    item = p["q1_coef[Intercept]"] + p["q1_coef[care]"] * mean
    np.testing.assert_allclose(fit.predict(moved, "q1")["q1"], item, atol=1e-9)

    # Given the indicators alone, the latent is normal.
    loadings, sds = (
        p[[label.format(x) for x in ITEMS]].to_numpy() for label in ("{}_coef[care]", "{}_sd")
    )
    centred = moved[ITEMS] - p[[f"{x}_coef[Intercept]" for x in ITEMS]].to_numpy()
    precision = 1 / variance + np.sum((loadings / sds) ** 2)
    scores = (mean / variance + centred @ (loadings / sds**2)) / precision
    found = fit.latent_scores(moved.assign(owns=np.nan))["care"]
    np.testing.assert_allclose(found, scores.groupby(moved["id"]).first(), atol=5e-3)


def test_a_held_out_person_shares_one_effect_between_their_tasks(survey, moved):
    model = hcm.ChoiceModel(survey, hcm.Continuous("y", "x + (1 | zone)"), person="id")
    fit = fit_at(model, {"y_group_sd[Intercept | zone]": 0.8})
    p, expected = fit.params, 0.0
    # The first person has their tasks in two new zones.
    moved = moved.assign(zone=moved["zone"].mask(moved.index == 0, 102))
    for _, rows in moved.groupby("id"):
        zone = rows["zone"].to_numpy()
        mean = p["y_coef[Intercept]"] + p["y_coef[x]"] * rows["x"]
        cov = p["y_sd"] ** 2 * np.eye(len(rows)) + 0.64 * (zone[:, None] == zone) * (zone >= 100)
        normal = stats.multivariate_normal(mean + effects(fit, "y", "Intercept", rows), cov)
        expected += normal.logpdf(rows["y"])
    assert fit.score(moved).loc["loglik", "estimate"] == pytest.approx(expected, abs=5e-3)


def test_a_history_tells_of_the_effect_of_a_new_level(survey, moved):
    model = hcm.ChoiceModel(survey, hcm.Binary("owns", "(1 | zone)"), person="id")
    fit = fit_at(model, {"owns_group_sd[Intercept | zone]": 1.0})
    past, yes = moved[moved["id"] == 1], ndtr(fit.params["owns_coef[Intercept]"] + NODES)
    posterior = WEIGHTS * yes ** past["owns"].sum() * (1 - yes) ** (1 - past["owns"]).sum()
    found = fit.predict(past.iloc[:1], history=moved)[1].item()
    assert found == pytest.approx(posterior @ yes / posterior.sum(), abs=1e-4)


def test_two_new_brands_in_a_task_have_their_own_effects(survey):
    model = hcm.ChoiceModel(survey, hcm.Choice("mode", "(1 | brand)", constants=False))
    fit = fit_at(model, {"mode_group_sd[Intercept | brand]": 1.3})
    task = pd.DataFrame(
        {"brand_bus": ["new", "new"], "brand_car": ["newer", "new"], "brand_rail": "a"}
    )
    first, second = 1.3 * np.array(np.meshgrid(NODES, NODES))
    known = np.full(first.shape, fit.params["mode_group_effect[Intercept | brand[a]]"])
    expected = [softmax([first, x, known], axis=0) @ WEIGHTS @ WEIGHTS for x in (second, first)]
    np.testing.assert_allclose(fit.predict(task), expected, atol=1e-4)


@pytest.fixture(scope="module")
def classes(survey):
    choice = hcm.Choice("mode", "cost + (0 + cost | zone)", constants=False)
    model = hcm.LatentClass(survey, choice, classes=2, membership="(1 | zone)", person="id")
    return fit_at(
        model,
        {
            "mode_coef[cost | class1]": -2.0,
            "mode_coef[cost | class2]": 0.5,
            "mode_group_sd[cost | zone | class1]": 1.5,
            "mode_group_sd[cost | zone | class2]": 0.4,
            "membership_coef[Intercept@class2]": -1.0,
            "membership_group_sd[Intercept | zone]": 1.4,
        },
    )


def test_classes_average_over_effects_on_membership_and_on_tastes(classes, moved):
    rows = moved[moved["id"] == 0]
    second = WEIGHTS @ expit(-1.0 + 1.4 * NODES)
    prior = classes.class_probabilities(rows, posterior=False)["class2"].item()
    assert prior == pytest.approx(second, abs=1e-4)
    costs = rows[[f"cost_{x}" for x in MODES]].to_numpy()
    slopes = np.array([-2.0 + 1.5 * NODES, 0.5 + 0.4 * NODES])
    shares = softmax(costs[..., None, None] * slopes, axis=1)  # tasks, modes, classes, nodes
    expected = shares @ WEIGHTS @ [1 - second, second]
    np.testing.assert_allclose(classes.predict(rows), expected, atol=2e-4)

    chosen = shares[np.arange(len(rows)), rows["mode"].map(MODES.index)].prod(axis=0)
    posterior = chosen * WEIGHTS * [[1 - second], [second]]
    posterior /= posterior.sum()
    found = classes.class_probabilities(rows)["class2"].item()
    assert found == pytest.approx(posterior[1].sum(), abs=2e-4)
    taste = classes.individual_tastes(rows)["estimate"].item()
    assert taste == pytest.approx(np.sum(posterior * slopes), abs=0.03)


def test_values_in_money_spread_over_the_effect_of_a_new_level(survey, moved):
    choice = hcm.Choice("mode", "cost + time + (0 + time | zone)", specific={"car": "x"})
    given = {"mode_coef[cost]": -2.0, "mode_coef[time]": -1.0, "mode_group_sd[time | zone]": 0.6}
    fit, new = fit_at(hcm.ChoiceModel(survey, choice), given), moved[moved["zone"] >= 100]
    found = fit.wtp("time", "cost", data=new, draws=2).loc["all", ["people 10%", "people 90%"]]
    np.testing.assert_allclose(found, stats.norm(0.5, 0.3).ppf([0.1, 0.9]), atol=0.01)
    tastes = fit.individual_tastes(moved[moved["zone"] < 100])["estimate"]
    np.testing.assert_allclose(
        tastes, -1 + effects(fit, "mode", "time", moved[moved["zone"] < 100])
    )
    # A rise in all costs loses just that much money, wherever people live.
    dearer = new.assign(**{f"cost_{x}": new[f"cost_{x}"] + 0.3 for x in MODES})
    surplus = fit.consumer_surplus(dearer, "cost", base=new, draws=2)["estimate"]
    assert surplus.item() == pytest.approx(-0.3)
    # A move to a new zone is worth the change in the expected logsum.
    old, p = survey.loc[new.index], fit.params
    costs, times = (new[[f"{name}_{x}" for x in MODES]].to_numpy() for name in ("cost", "time"))
    rest = -2 * costs + [0, p["mode_coef[Intercept@car]"], p["mode_coef[Intercept@rail]"]]
    rest[:, 1] += p["mode_coef[x@car]"] * new["x"]
    before = logsumexp(rest + times * (effects(fit, "mode", "time", old) - 1)[:, None], axis=1)
    after = logsumexp(rest[..., None] + times[..., None] * (0.6 * NODES - 1), axis=1) @ WEIGHTS
    surplus = fit.consumer_surplus(new, "cost", base=old, draws=2)["estimate"]
    assert surplus.item() == pytest.approx(np.mean(after - before) / 2, abs=0.01)


def test_a_spatial_model_spreads_the_effects_of_new_levels(survey):
    units = survey.drop_duplicates("id").reset_index(drop=True)
    ring = (np.roll(np.eye(len(units)), 1, 1) + np.roll(np.eye(len(units)), -1, 1)) / 2
    model = hcm.SpatialGOR(units, hcm.Binary("owns", "(1 | zone)"), spatial_weights=ring)
    fit = fit_at(model, {"spatial_lag": 0.5, "owns_group_sd[Intercept | zone]": 0.9})
    moved = units.assign(zone=units["zone"].replace({0: 100, 1: 101}))
    multiplier = np.linalg.inv(np.eye(len(units)) - 0.5 * ring)
    mean = multiplier @ (
        fit.params["owns_coef[Intercept]"] + effects(fit, "owns", "Intercept", moved)
    )
    errors = np.column_stack(
        [np.eye(len(units)), *(0.9 * (moved["zone"] == x) for x in (100, 101))]
    )
    expected = ndtr(mean / np.linalg.norm(multiplier @ errors, axis=1))
    np.testing.assert_allclose(fit.predict(moved)[1], expected, atol=2e-3)
    chosen = np.where(units["owns"], expected, 1 - expected)
    score = fit.score(moved).loc["choice_loglik", "estimate"]
    assert score == pytest.approx(np.log(chosen).sum(), abs=0.02)


def test_a_level_that_is_wholly_held_out_counts_as_new(survey):
    model = hcm.ChoiceModel(survey, hcm.Binary("owns", "(1 | id)"), person="id")
    fit, design = fit_at(model, {"owns_group_sd[Intercept | id]": 1.0}), model.core.design
    training = model.core.answered_with({"owns": survey["owns"].where(survey["id"] > 0).to_numpy()})
    likelihood = model.core.likelihood_of(unanswered_as_new(design, training))
    point = fit.params.to_numpy()
    found = likelihood.adapted_to(point).by_person(point)
    yes, count = ndtr(point[0] + NODES), survey["owns"][:4].sum()
    assert found[0] == pytest.approx(
        np.log(WEIGHTS @ (yes**count * (1 - yes) ** (4 - count))), 1e-4
    )
    np.testing.assert_allclose(found[1:], model.core.likelihood.by_person(point)[1:])


def test_a_level_that_is_new_only_in_its_spelling_gets_a_warning(survey):
    fit = fit_at(hcm.ChoiceModel(survey, hcm.Continuous("y", "(1 | region)")))
    with pytest.warns(hcm.HCMWarning, match='If it is the fitted "east"'):
        found = fit.predict(pd.DataFrame({"region": ["East"]}))["y"].item()
    assert found == pytest.approx(fit.params["y_coef[Intercept]"])


def test_many_new_effects_are_averaged_over_sobol_points(survey, moved):
    model = hcm.ChoiceModel(survey, hcm.Binary("owns", "(x + age + q1 + q2 || zone)"))
    fit, rows = fit_at(model), moved[moved["zone"] >= 100]
    sds = fit.params.filter(like="group_sd").to_numpy()
    variance = sds[0] ** 2 + rows[["x", "age", "q1", "q2"]] ** 2 @ sds[1:] ** 2
    expected = ndtr(fit.params["owns_coef[Intercept]"] / np.sqrt(1 + variance))
    np.testing.assert_allclose(fit.predict(rows)[1], expected, atol=3e-3)


def test_the_path_diagram_has_one_box_for_a_group(survey):
    model = hcm.ICLV(
        survey,
        latents={"care": "s(age) + (1 | zone)"},
        indicators=hcm.Continuous(ITEMS, "care"),
        choice=hcm.Binary("owns", "care"),
        person="id",
    )
    figure = model.plot_paths()
    texts = {x.get_text() for x in figure.axes[0].texts} - {""}
    plt.close(figure)
    assert texts == {"age", "s(age)", "(Intercept | zone)", "care", "owns", *ITEMS}

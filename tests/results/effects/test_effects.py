"""What follows a fit, against closed forms, brute force and Biogeme."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, ndtr, softmax

import hcm_pymc as hcm
from hcm_pymc.results.prediction import individual
from models.swissmetro_mixed_logit import mode_choice
from tests import example_models
from tests.oracles import ghdm, iclv, latent_class
from tests.oracles.iclv import ml

DATA = example_models.table(150)
COST, TIME = (DATA[[f"{x}_{m}" for m in example_models.MODES]].to_numpy() for x in ("cost", "time"))
CHOSEN = DATA["mode"].map(example_models.MODES.index).to_numpy(int)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
FEW = {"draws": 4}


def utilities(p, time=None, cost=COST):
    time = p["mode_coef[time]"] if time is None else time
    car = p["mode_coef[Intercept@car]"] + p["mode_coef[male@car]"] * DATA.male.to_numpy()
    constants = np.column_stack(np.broadcast_arrays(0, car, p["mode_coef[Intercept@walk]"]))
    return constants + p["mode_coef[cost]"] * cost + time * TIME


@pytest.fixture(scope="module")
def logit():
    return ml(hcm.ChoiceModel(DATA, example_models.choice(), person="id", weights="w"))


@pytest.fixture(scope="module")
def mixed():
    fit = ml(
        hcm.ChoiceModel(DATA, example_models.choice(random={"time": "-lognormal"}), person="id")
    )
    p = fit.params
    tastes = -np.exp(p["mode_coef[time]"] + p["mode_random_sd[time]"] * NODES)
    chances = softmax(utilities(p, tastes[:, None, None]), axis=2)
    posterior = WEIGHTS[:, None] * chances[:, range(600), CHOSEN].reshape(60, 150, 4).prod(axis=2)
    return fit, tastes, chances, posterior / posterior.sum(axis=0)


def test_swissmetro_has_biogemes_elasticities_and_values_of_time(swissmetro):
    # From benchmarks/peer_effects.py, with Biogeme 3.3.5.
    elasticities = [[-0.5423, 0.9835, 0.7768], [0.1361, -1.7527, 0.2035], [0.4062, 0.7693, -0.9803]]
    values = [[1.8528, 1.0720, 3.6604], [0.8987, 0.5885, 1.6313], [1.0720, 0.6414, 2.1440]]
    choice = mode_choice("log(time) + cost", nests={"existing": ["train", "car"]})
    fit = ml(hcm.ChoiceModel(swissmetro.query("CAR_AV == 1"), choice))
    assert fit.loglik == pytest.approx(-4376.352, abs=1e-3)
    assert_allclose(fit.elasticities("time", **FEW)["estimate"], np.ravel(elasticities), atol=1e-3)
    table = fit.wtp("time", "cost", **FEW).loc[["sm", "train", "car"]]
    assert_allclose(table[["estimate", "people 10%", "people 90%"]], values, rtol=1e-3)


def test_the_logit_has_its_closed_forms(logit):
    p, w = logit.params, DATA.w.to_numpy() / DATA.w.sum()
    chances = softmax(utilities(p), axis=1)
    slopes = p["mode_coef[cost]"] * chances[:, None] * (np.eye(3) - chances[..., None])
    assert_allclose(
        logit.marginal_effects("cost")["estimate"], np.tensordot(w, slopes, 1).ravel(), rtol=1e-6
    )
    elastic = np.tensordot(w, slopes * COST[..., None], 1) / (w @ chances)
    assert_allclose(logit.elasticities("cost", **FEW)["estimate"], elastic.ravel(), rtol=1e-6)
    assert_allclose(logit.elasticities("cost_car", **FEW)["estimate"], elastic[1], rtol=1e-6)
    dearer = softmax(utilities(p, cost=COST + np.array([0, 1, 0])), axis=1)
    counted = logit.elasticities("cost_car", kind="count", **FEW)["estimate"]
    assert_allclose(counted, w @ dearer / (w @ chances) - 1)
    women, men = (w @ logit.predict(DATA.assign(male=x)).to_numpy() for x in (0, 1))
    assert_allclose(logit.elasticities("male", **FEW)["estimate"], men / women - 1)

    gain = logsumexp(utilities(p, cost=COST + np.array([0, 1, 0])), 1) - logsumexp(utilities(p), 1)
    surplus = logit.consumer_surplus(DATA.assign(cost_car=DATA.cost_car + 1), "cost")["estimate"]
    assert surplus.item() == pytest.approx(w @ gain / -p["mode_coef[cost]"])

    table, drawn = logit.wtp("time", "cost"), logit.idata["posterior"]["mode_coef"][0].to_pandas()
    assert table["estimate"].item() == pytest.approx(p["mode_coef[time]"] / p["mode_coef[cost]"])
    assert_allclose(
        table[["2.5%", "97.5%"]].iloc[0], (drawn.time / drawn.cost).quantile([0.025, 0.975])
    )
    for name in ("male@car", "mode_coef[male@car]", "male"):
        value = logit.wtp(name, "cost", **FEW)["estimate"].item()
        assert value == pytest.approx(p["mode_coef[male@car]"] / p["mode_coef[cost]"])
    ratio = p["mode_coef[time]"] / p["mode_coef[cost]"]
    for years in (1, 3, 12):
        rates = logit.discount_rate("cost", "time", years).iloc[0]
        assert np.sum((1 + rates["estimate"]) ** -np.arange(1.0, years + 1)) == pytest.approx(ratio)
        assert rates["2.5%"] < rates["estimate"] < rates["97.5%"]


def test_measures_have_their_definitions(logit):
    chances, w, found = softmax(utilities(logit.params), axis=1), DATA.w, logit.measures()
    null = -np.log(3) * w.sum()
    assert found["aic"] == pytest.approx(10 - 2 * logit.loglik)
    assert found["bic"] == pytest.approx(5 * np.log(w.sum() / 4) - 2 * logit.loglik)
    assert found["adjusted_rho_squared"] == pytest.approx(1 - (logit.loglik - 5) / null)
    assert found["correct_probability"] == pytest.approx(
        np.average(chances[range(600), CHOSEN], weights=w)
    )
    assert found["hit_rate"] == pytest.approx(
        np.average(chances.argmax(axis=1) == CHOSEN, weights=w)
    )
    other = ml(hcm.ChoiceModel(DATA, hcm.Choice("mode", "cost + log(time)"), weights="w"))
    test, gain = hcm.non_nested_test(other, logit), logit.loglik - other.loglik
    assert test["better"] == 1 and test["p_value"] == pytest.approx(
        ndtr(-np.sqrt(2 * (gain - 1) + 1))
    )


def test_the_choices_alone_leave_out_the_indicators():
    data = iclv.table(40)
    fit = ml(iclv.model(data), "map")
    blank = data.assign(q1=-1, q2=-1, y1=np.nan, y2=np.nan)
    with_owns = [np.exp(iclv.brute_force(fit.params, blank.assign(owns=x))) for x in (0, 1)]
    found = fit.measures()
    assert found["choice_loglik"] == pytest.approx(np.log(sum(with_owns)).sum(), abs=0.02)
    assert found["choice_parameters"] == 8
    held = fit.score(data.drop(columns=["q1", "q2", "owns", "y1", "y2"]))["estimate"]
    assert "loglik" not in held and held["choice_loglik"] == pytest.approx(found["choice_loglik"])
    assert fit.score(data).loc["loglik", "estimate"] == pytest.approx(fit.loglik, abs=0.02)


def test_layouts_and_wtp_space_give_the_same_effects():
    data = iclv.table()
    wide = ml(hcm.ChoiceModel(data, iclv.choice(specific={"car": "age + C(male)"}), person="id"))
    options = {"specific": {"car": "age + C(male)"}, "wtp": "cost"}
    long = ml(hcm.ChoiceModel(iclv.to_long(data), iclv.long_choice(**options), person="id"))
    for call in (
        lambda x: x.elasticities("cost", by="male", **FEW),
        lambda x: x.elasticities("male", **FEW),
        lambda x: x.marginal_effects("age", **FEW),
        lambda x: x.wtp("age", "cost", **FEW),
    ):
        pd.testing.assert_series_equal(call(wide)["estimate"], call(long)["estimate"], atol=1e-4)
    assert long.wtp("age", "cost")["estimate"].item() == pytest.approx(
        long.params["mode_wtp[age@car]"]
    )


def test_random_tastes_match_quadrature(mixed):
    fit, tastes, chances, posterior = mixed
    p = fit.params
    table = fit.wtp("time", "cost", **FEW)[["estimate", "people 10%", "people 90%"]].iloc[0]
    logs = stats.norm.ppf([0.5, 0.1, 0.9], p["mode_coef[time]"], p["mode_random_sd[time]"])
    assert_allclose(table, np.exp(logs) / -p["mode_coef[cost]"], rtol=2e-3)
    own, mean = fit.individual_tastes().xs("time", level="term"), tastes @ posterior
    assert_allclose(own["estimate"], mean, rtol=0.01)
    assert_allclose(own["sd"], np.sqrt(tastes**2 @ posterior - mean**2), rtol=0.05)
    known = np.einsum("np,nptj->ptj", posterior, chances.reshape(60, 150, 4, 3)).reshape(600, 3)
    assert_allclose(fit.predict(history=True), known, atol=2e-3)
    new = DATA.iloc[[9, 0]].assign(id=["p2", "stranger"]).drop(columns="mode")
    with pytest.warns(hcm.DataWarning, match=r'no history for 1 person of data \("stranger"\)'):
        assert_allclose(
            fit.predict(new, history=DATA[:20]), [known[9], WEIGHTS @ chances[:, 0]], atol=2e-3
        )
    sums = [
        WEIGHTS @ logsumexp(utilities(p, tastes[:, None, None], x), 2)
        for x in (COST, COST * [1, 2, 1])
    ]
    surplus = fit.consumer_surplus(DATA.assign(cost_car=2 * DATA.cost_car), "cost", **FEW)
    assert surplus["estimate"].item() == pytest.approx(
        np.mean(sums[0] - sums[1]) / p["mode_coef[cost]"], rel=0.01
    )


@pytest.mark.parametrize(
    "options", [{"kernel": "probit", "covariance": "full"}, {"nests": {"slow": ["bus", "walk"]}}]
)
def test_surplus_is_the_area_under_the_demand_curve(options):
    fit = ml(hcm.ChoiceModel(DATA, example_models.choice(**options)), "map")
    x, weights = np.polynomial.legendre.leggauss(6)
    demand = [fit.predict(DATA.assign(cost_car=DATA.cost_car + 1 + t))["car"].mean() for t in x]
    surplus = fit.consumer_surplus(DATA.assign(cost_car=DATA.cost_car + 2), "cost", **FEW)
    assert surplus["estimate"].item() == pytest.approx(-weights @ demand, rel=0.01)


@pytest.mark.parametrize("name", ["tastes", "protocols", "protocols for each task", "choice sets"])
@pytest.mark.filterwarnings("ignore::hcm_pymc.HCMWarning")
def test_history_with_classes_is_a_ratio_of_likelihoods(name):
    model, truth = latent_class.simulated(name, 60)
    fit, data = ml(model, "map", starts=dict(truth)), model.core.designer.data
    last, point = data.index % 3 == 2, fit.params.to_numpy()
    logs = [
        latent_class.CASES[name].model(x).core.likelihood.by_person(point)
        for x in (data, data[~last])
    ]
    found = (fit.predict(data[last], history=data[~last]) * pd.get_dummies(data["mode"][last])).sum(
        axis=1
    )
    # A last task without walking rules out classes, and so changes the prior of the others.
    near = data["near"][last].to_numpy()
    assert_allclose(found[near], np.exp(logs[0] - logs[1])[near])


def test_classes_have_their_own_values_and_tastes():
    fit = example_models.fitted("LatentClass")
    time, cost = (fit.params.filter(like=f"[{x} |").to_numpy() for x in ("time", "cost"))
    assert_allclose(
        fit.wtp("time", "cost", **FEW).loc[["class1", "class2"], "estimate"], time / cost
    )
    assert_allclose(
        fit.individual_tastes().xs("time", level=1)["estimate"], fit.class_probabilities() @ time
    )


def test_effects_pass_through_the_latent():
    fit, data = example_models.fitted("ICLV"), example_models.data_of("ICLV")
    p = fit.params

    def shares(direct, attitude, shock=0.0):
        green = (p["green_coef[age]"] * data.age + p["green_coef[male]"] * attitude).to_numpy()
        slope = p["mode_coef[green@car]"] + p["mode_coef[green:cost@car]"] * COST[:, 1]
        car = (green + shock + NODES[:, None]) * slope + p["mode_coef[male@car]"] * (
            direct - data.male.to_numpy()
        )
        return WEIGHTS @ softmax(utilities(p) + car[..., None] * [0, 1, 0], axis=2).mean(axis=1)

    male = data.male.to_numpy()
    assert_allclose(
        fit.scenario(shock={"green": 0.7}, **FEW)["after"], shares(male, male, 0.7), atol=1e-4
    )
    table = fit.treatment_effects("male", **FEW)["estimate"].unstack().loc[example_models.MODES]
    assert_allclose(table["direct"], shares(1, 0) - shares(0, 0), atol=1e-4)
    assert_allclose(table["attitudinal"], shares(1, 1) - shares(1, 0), atol=1e-4)
    slope = (shares(male, male, 1e-4) - shares(male, male)) / 1e-4 * p["green_coef[age]"]
    assert_allclose(fit.marginal_effects("age", **FEW)["estimate"], slope, atol=1e-4)
    scores = individual._score_by_added_indicator(
        fit.state.core, fit.state.core.design, "green", p.to_numpy()[None]
    )
    assert_allclose(scores, fit.latent_scores()["green"], atol=3e-3)


def test_scores_under_endogeneity_are_the_means_of_simulated_people():
    fit, data = example_models.fitted("GHDM"), example_models.data_of("GHDM")
    p, rng, first = fit.params, np.random.default_rng(0), data.iloc[0]
    rho = p["error_corr[green, level]"]
    own, error = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 1_000_000).T
    green = p["green_coef[age]"] * first.age + p["green_coef[male]"] * first.male + own
    index = p["level_coef[green]"] * green + p["level_coef[price]"] * first.price + error
    weights = 1.0 * (np.searchsorted(p.filter(like="level_cut"), index) == first.level)
    for item in example_models.ITEMS.columns:
        cuts = [-np.inf, *p.filter(like=f"{item}_cut"), np.inf][first[item] - 1 : first[item] + 1]
        weights *= np.diff(
            ndtr(np.array(cuts)[:, None] - p[f"{item}_coef[green]"] * green), axis=0
        )[0]
    found = fit.latent_scores(data.assign(mode=data["mode"].where(data.index > 0)))
    assert found.iloc[0, 0] == pytest.approx(np.average(green, weights=weights), abs=0.01)


def test_numbers_and_counts_have_effects_on_their_means():
    data = ghdm.survey(300)
    fit = ml(
        hcm.ChoiceModel(data, [hcm.Continuous("y", "x"), hcm.Count("trips", "x", family="poisson")])
    )
    assert fit.marginal_effects("x", "y", kind="continuous")["estimate"].item() == pytest.approx(
        fit.params["y_coef[x]"]
    )
    growth = fit.elasticities("x", "trips", kind="count")["estimate"].item()
    assert growth == pytest.approx(np.expm1(fit.params["trips_coef[x]"]))
    assert set(fit.check()["item"]) >= {"mean", "sd", "zeros", "skewness"}


@pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
def test_loo_agrees_with_leaving_each_person_out():
    data = DATA[:160]
    small, large = (
        hcm.ChoiceModel(data, hcm.Choice("mode", formula), person=person).fit(
            "nuts", chains=1, random_seed=1, progressbar=False
        )
        for formula, person in (("cost", None), ("cost + time", "id"))
    )
    table = hcm.compare({"small": small, "large": large})
    assert (
        table.index.tolist() == ["large", "small"] and 2 < table["effective_parameters"].iloc[0] < 7
    )
    exact = large.cross_validate(40, progressbar=False, draws=10).loc["loglik", "estimate"]
    assert table.loc["large", "elpd_loo"] == pytest.approx(exact, abs=1.0)


def test_unlike_fits_are_not_compared(logit, mixed):
    iclv = {"latents": {"green": None}, "indicators": example_models.ITEMS, "person": "id"}
    full, pairwise = (ml(hcm.ICLV(DATA, likelihood=x, **iclv)) for x in ("full", "pairwise"))
    shorter = ml(hcm.ChoiceModel(DATA[4:], example_models.choice(), person="id", weights="w"))
    for fits, message in (
        ([logit, shorter], "other data"),
        ([logit, mixed[0]], "their weights"),
        ([logit, full], "different outcomes"),
        ([full, pairwise], "composite likelihood and one a full"),
        ([logit, logit.model], "what model.fit"),
        ([logit], "two fits or more"),
    ):
        with pytest.raises(hcm.SpecificationError, match=message):
            hcm.compare(dict(enumerate(fits)))
    plain = ml(
        hcm.ChoiceModel(DATA, example_models.choice(alternatives=example_models.MODES[::-1]))
    )
    assert hcm.compare({"plain": plain, "mixed": mixed[0]}).index[0] == "mixed"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.elasticities("Cost"), 'Did you mean "cost"'),
        (lambda x: x.elasticities("cost", kind="dummy"), "not 0 or 1"),
        (lambda x: x.wtp("time", "price"), "no numeric variable and no term"),
        (lambda x: x.wtp("time_bus", "cost_car"), "No alternative has both"),
        (lambda x: x.scenario(), "needs changed data"),
        (lambda x: x.scenario(shock={"green": 1}), "no latent"),
        (lambda x: x.scenario(DATA.drop(columns="w")), "weights= names"),
        (lambda x: x.shares(by="regio"), 'Did you mean "region"'),
        (lambda x: x.shares(prob=95), "between 0 and 1"),
        (lambda x: x.treatment_effects("cost"), "no 0/1 variable"),
        (lambda x: x.treatment_effects(DATA[4:]), "same rows"),
        (lambda x: x.consumer_surplus(DATA[4:], "cost"), "same rows"),
        (lambda x: x.discount_rate("cost", "time", years=0), "1 or more"),
        (lambda x: x.predict(DATA.assign(id=0), history=True), "is in the history"),
        (lambda x: x.individual_tastes(), "varies between people"),
        (lambda x: x.cross_validate(1), "from 2 to 150"),
        (lambda x: x.check(draws=10), "100 or more"),
        (lambda x: x.plot_latents(), "no latents"),
        (lambda x: x.plot_map(), "not spatial"),
    ],
)
def test_bad_requests_say_what_to_do(logit, call, message):
    with pytest.raises(hcm.HCMError, match=message):
        call(logit)


def test_a_cost_that_some_people_like_is_warned_of():
    fit = ml(hcm.ChoiceModel(DATA, example_models.choice(random={"time": "normal"}), person="id"))
    with pytest.warns(hcm.DataWarning, match="like a higher"):
        fit.consumer_surplus(DATA.assign(cost_car=2 * DATA.cost_car), "time", **FEW)


def test_reports_escape_the_analysts_text_and_put_doubts_first():
    name = "<b>&_50%$#{x}\\"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.ConvergenceWarning)
        fit = ml(
            hcm.ChoiceModel(DATA, hcm.Binary("male", "age", name=name)),
            maxiter=1,
            starts={f"{name}_coef[age]": 30},
        )
    html, latex = fit.to_html(), fit.to_latex()
    assert "<b>" not in html and "&lt;b&gt;&amp;_50%" in html
    assert r"\textless{}b\textgreater{}\&\_50\%\$\#\{x\}\textbackslash{}\_coef" in latex
    for text in (repr(fit), html, latex):
        assert 0 < text.index("NOT CONVERGED") < text.index("estimate")
    fit.plot_coefficients().canvas.draw()

"""Cut points that depend on covariates, against closed forms and brute-force integrals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from tests.oracles.iclv import assert_slopes, ml

TRUTH = {
    "y_coef[x]": 0.7,
    "y_cut[1]": -0.8,
    "y_gap[Intercept@2]": -0.6,
    "y_gap[age@2]": 0.01,
    "y_gap[Intercept@3]": 0.8,
    "y_gap[age@3]": -0.02,
}


def cuts(data, values=TRUTH, name="y"):
    gaps = [
        np.exp(values[f"{name}_gap[Intercept@{k}]"] + values[f"{name}_gap[age@{k}]"] * data.age)
        for k in (2, 3)
    ]
    return values[f"{name}_cut[1]"] + np.cumsum([0 * data.age, *gaps], axis=0).T


def shares(limits, index, link=stats.norm):
    return np.diff(link.cdf(limits - np.asarray(index)[:, None]), prepend=0, append=1)


def survey(size):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=size), "age": rng.integers(18, 80, size)})
    attitude = rng.normal(size=size)
    for item in "abc":
        data[item] = (attitude + rng.normal(size=size) > 0).astype(int)
    propensity = 0.7 * data.x.to_numpy() + rng.normal(size=size)
    return data.assign(y=(cuts(data) < propensity[:, None]).sum(axis=1))


def gor(data, thresholds="age", **options):
    return hcm.ChoiceModel(data, hcm.Ordinal("y", "x", thresholds=thresholds, **options))


@pytest.mark.parametrize(("link", "errors"), [("probit", stats.norm), ("logit", stats.logistic)])
def test_the_likelihood_is_the_closed_form(link, errors):
    data = survey(200)
    expected = shares(cuts(data), 0.7 * data.x, errors)[data.index, data.y]
    assert_allclose(gor(data, link=link).loglik(TRUTH), np.log(expected).sum(), rtol=1e-8)


@pytest.mark.parametrize("likelihood", ["quadrature", "full"])
def test_a_latent_is_integrated_out(likelihood):
    data = survey(60)
    outcomes = [hcm.Binary(list("abc"), "z"), hcm.Ordinal("y", "x + z", thresholds="age")]
    model = hcm.ICLV(data, latents={"z": None}, indicators=outcomes, likelihood=likelihood)
    values = dict.fromkeys(model.parameters.index, 0.0) | TRUTH | {"y_coef[z]": 0.5}
    values |= {f"{item}_coef[z]": 0.6 for item in "abc"}
    signs, total = 2 * data[list("abc")].to_numpy() - 1, 0.0
    for z, weight in zip(*np.polynomial.hermite_e.hermegauss(60), strict=True):
        own = shares(cuts(data), 0.7 * data.x + 0.5 * z)[data.index, data.y]
        total += weight * own * stats.norm.cdf(0.6 * z * signs).prod(axis=1) / np.sqrt(2 * np.pi)
    assert_allclose(model.loglik(values), np.log(total).sum(), atol=0.01)
    point = np.array([values[label] for label in model.parameters.index])
    assert_slopes(model.core.likelihood.adapted_to(point), point)


def test_classes_have_gaps_of_their_own():
    data = survey(100)
    outcome = hcm.Ordinal("y", "x", thresholds="age")
    model = hcm.LatentClass(data, outcome, classes=2, shared=["x", "Intercept"])
    own = [label for label in model.parameters.index if "age@" in label]
    assert len(own) == 4
    slopes = [TRUTH[f"y_gap[age@{k}]"] for label in own for k in (2, 3) if f"age@{k}" in label]
    values = {label: TRUTH.get(label, 0.0) for label in model.parameters.index}
    values |= dict(zip(own, slopes, strict=True))
    assert_allclose(model.loglik(values), gor(data).loglik(TRUTH), rtol=1e-8)


def test_a_fit_recovers_the_truth_and_predicts_new_rows():
    data = survey(4000)
    fit = ml(gor(data))
    table = fit.summary()
    assert fit.converged
    assert ((table.estimate - pd.Series(TRUTH)).abs() < 3 * table.sd).all()
    new = pd.DataFrame({"x": [0.0, 1.0], "age": [70, 25]})
    expected = shares(cuts(new, fit.params), fit.params["y_coef[x]"] * new.x)
    assert_allclose(fit.predict(new), expected, atol=0.005)
    born = ml(gor(data.assign(age=2020 - data.age)))
    assert_allclose(born.loglik, fit.loglik, atol=1e-4)


def test_simulated_answers_have_the_shares_of_their_own_cut_points():
    data = survey(20_000)
    drawn = gor(data).simulate(TRUTH, random_seed=0)
    expected = shares(cuts(data), 0.7 * data.x)
    for group in (data.age < 40, data.age > 60):
        found = np.bincount(drawn.y[group]) / group.sum()
        assert_allclose(found, expected[group].mean(axis=0), atol=0.02)


def test_another_outcome_can_move_the_gaps():
    data = survey(4000).rename(columns={"age": "years"}).assign(age=lambda x: x.a)
    outcomes = [hcm.Binary("age"), hcm.Ordinal("y", thresholds="age")]
    model = hcm.GHDM(data, latents={}, outcomes=outcomes)
    values = {label: TRUTH.get(label, 0.0) for label in model.parameters.index}
    values |= {"y_gap[age@2]": 1.0, "y_gap[age@3]": -1.0}
    drawn = model.simulate(values, random_seed=0)
    expected = shares(cuts(drawn, values), 0 * drawn.x)
    for group in (drawn.age == 0, drawn.age == 1):
        found = np.bincount(drawn.y[group], minlength=4) / group.sum()
        assert_allclose(found, expected[group].mean(axis=0), atol=0.035)


def test_bad_thresholds_are_refused():
    data = survey(600).assign(one=1.0, months=lambda x: 12 * x.age)
    with pytest.raises(hcm.SpecificationError, match="2 levels leave no gap"):
        gor(data.assign(y=data.a))
    with pytest.raises(hcm.SpecificationError, match=r"600 distinct.*Round"):
        ml(gor(data, "x"))
    with pytest.raises(hcm.IdentificationError, match=r"nothing about.*one@2"):
        gor(data, "one")
    with pytest.raises(hcm.IdentificationError, match=r"cannot tell.*months@2"):
        gor(data, "age + months")
    with pytest.raises(hcm.SpecificationError, match="A latent in thresholds="):
        hcm.ICLV(data, latents={"z": None}, indicators=hcm.Ordinal("y", "z", thresholds="z"))


BY_GAP = {k: x for k, x in TRUTH.items() if "age@2" not in k} | {"y_gap[C(zone)[T.b]@3]": 0.4}


def by_gap(size):
    data = survey(size).assign(zone=lambda x: np.where(x.index % 3, "a", "b"))
    return data, hcm.ChoiceModel(data, hcm.Ordinal("y", "x", thresholds={3: "age + C(zone)"}))


def shares_by_gap(data, p):
    last = p["y_gap[Intercept@3]"] + p["y_gap[age@3]"] * data.age
    last = np.exp(last + p["y_gap[C(zone)[T.b]@3]"] * (data.zone == "b"))
    gaps = [0 * last, 0 * last + np.exp(p["y_gap[Intercept@2]"]), last]
    return shares(p["y_cut[1]"] + np.cumsum(gaps, axis=0).T, p["y_coef[x]"] * data.x)


def test_a_dict_gives_each_gap_only_its_own_terms():
    data, model = by_gap(200)
    assert set(model.parameters.index) == set(BY_GAP)
    expected = shares_by_gap(data, BY_GAP)[data.index, data.y]
    assert_allclose(model.loglik(BY_GAP), np.log(expected).sum(), rtol=1e-8)
    assert_slopes(model.core.likelihood, np.array([BY_GAP[x] for x in model.parameters.index]))


@pytest.mark.extended
def test_a_dict_is_one_formula_with_the_other_slopes_fixed_at_zero():
    data = survey(300).assign(old=lambda x: 1 * (x.age > 50))
    fixed = {"y_gap[age@2]": 0, "y_gap[old@3]": 0}
    fits = (
        ml(gor(data, {2: "old + a", 3: "a + age"})),
        ml(hcm.ChoiceModel(data, hcm.Ordinal("y", "x", thresholds="old + a + age"), fixed=fixed)),
    )
    labels = fits[0].params.index
    assert_allclose(fits[0].params, fits[1].params[labels], atol=1e-4)
    for name in ("a", "age"):
        assert_allclose(*(x.marginal_effects(name)["estimate"] for x in fits), atol=1e-5)


@pytest.mark.extended
def test_a_saved_fit_with_a_dict_predicts_new_data(tmp_path):
    data, model = by_gap(200)
    ml(model).save(tmp_path / "fit.nc")
    fit, new = hcm.load(tmp_path / "fit.nc"), data.iloc[1:3].assign(age=[20, 90])
    assert_allclose(fit.predict(new), shares_by_gap(new, fit.params), atol=1e-8)


@pytest.mark.parametrize(
    ("thresholds", "options", "message"),
    [
        ({1: "age"}, {}, "first cut point has no gap.* can be 2, 3"),
        ({4: "age"}, {}, "numbered 1 to 3"),
        ({"2": "age"}, {}, "numbers of cut points"),
        ({2: ["age"]}, {}, r"thresholds\[2\] .* must be a formula"),
        ({2: "agee"}, {}, r"thresholds\[2\]"),
        ({1: "age"}, {"cuts": "symmetric"}, "mirrors cut point 3"),
        ({2: "age"}, {"cuts": "symmetric"}, "always 0"),
        ({2: "age", 3: "age + I(2 * age)"}, {}, r"cannot tell .*age@3"),
        ({2: "offset(age)"}, {}, "takes no offset"),
    ],
)
def test_a_dict_with_a_wrong_entry_is_refused(thresholds, options, message):
    with pytest.raises(hcm.HCMError, match=message):
        gor(survey(100), thresholds, **options)


def test_a_parameter_in_a_gap_is_refused():
    outcome = hcm.Ordinal("y", "x", thresholds="boxcox(age, power)")
    with pytest.raises(hcm.HCMError, match='"power" cannot stand in thresholds='):
        hcm.ChoiceModel(survey(100), outcome, parameters={"power": 1.0})

"""Symmetric and shared cut points, against closed forms, brute force and simulated frequencies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc.core.outcomes.cut_points import gap_weights
from hcm_pymc.errors import DataError, SpecificationError
from tests.oracles.iclv import assert_slopes, ml

LINKS = {"probit": stats.norm, "logit": stats.logistic}
ITEMS, LEVELS = ["q1", "q2", "q3"], [1, 2, 3, 4, 5]
CONSTANTS, LOADINGS, SDS = [0.2, 0.5, -0.4], [1.0, 0.7, -1.2], [1.0, 0.6, 1.5]
CUTS = [-1.4, -0.4, 0.4, 1.4]
TRUTH = {f"q1_cut[{k}]": cut for k, cut in enumerate(CUTS, 1)}
for item, constant, loading, sd in zip(ITEMS, CONSTANTS, LOADINGS, SDS, strict=True):
    TRUTH |= {f"{item}_coef[Intercept]": constant, f"{item}_coef[t]": loading, f"{item}_sd": sd}
    TRUTH |= {f"{item}_coef[x]": loading, f"{item}_scale[old]": -0.4}


def survey(size):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.normal(size=size), "old": rng.integers(0, 2, size)})
    for item, constant, loading, sd in zip(ITEMS, CONSTANTS, LOADINGS, SDS, strict=True):
        propensity = constant + loading * data.x + sd * rng.normal(size=size)
        data[item] = 1 + np.searchsorted(CUTS, propensity)
    return data


def shares(cuts, index, sd=1.0, link="probit"):
    distances = (np.asarray(cuts) - np.asarray(index)[:, None]) / np.asarray(sd)[..., None]
    return np.diff(LINKS[link].cdf(distances), prepend=0, append=1)


def of_answers(probabilities, answers):
    return probabilities[np.arange(len(answers)), answers - 1]


def values_of(model, values=TRUTH):
    return {label: values[label] for label in model.parameters.index}


def point_of(model, values=TRUTH):
    return np.array(list(values_of(model, values).values()))


@pytest.mark.parametrize(
    ("labels", "cuts"),
    [
        ({}, [0.0]),
        ({2: 0.5}, [-0.5, 0.5]),
        ({3: 0.8}, [-0.8, 0.0, 0.8]),
        ({3: 0.4, 4: 1.4}, [-1.4, -0.4, 0.4, 1.4]),
    ],
)
def test_only_the_positive_symmetric_cut_points_are_parameters(labels, cuts):
    data = survey(80).assign(y=lambda x: np.minimum(x.q1, len(cuts) + 1))
    model = hcm.ChoiceModel(data, hcm.Ordinal("y", "x", cuts="symmetric"))
    values = {"y_coef[Intercept]": 0.3, "y_coef[x]": 0.9}
    values |= {f"y_cut[{k}]": cut for k, cut in labels.items()}
    assert model.parameters.index.tolist() == list(values)
    expected = of_answers(shares(cuts, 0.3 + 0.9 * data.x), data.y)
    assert_allclose(model.loglik(values), np.log(expected).sum())


def test_three_symmetric_levels_are_the_free_model_with_other_parameters():
    data = survey(300).assign(y=lambda x: x.q2.clip(2, 4) - 1)
    free, symmetric = (
        ml(hcm.ChoiceModel(data, hcm.Ordinal("y", "x", cuts=x))) for x in ("free", "symmetric")
    )
    constant, half = symmetric.params[["y_coef[Intercept]", "y_cut[2]"]]
    assert_allclose(free.params.filter(like="cut"), [-half - constant, half - constant], atol=1e-4)


@pytest.mark.parametrize("cuts", ["shared", "shared-symmetric"])
@pytest.mark.parametrize(
    ("link", "likelihood"), [("probit", "full"), ("probit", "quadrature"), ("logit", "auto")]
)
@pytest.mark.extended
def test_items_with_one_set_of_cut_points_have_the_integral_by_brute_force(cuts, link, likelihood):
    data = survey(40)
    items = hcm.Ordinal(ITEMS, "t", levels=LEVELS, cuts=cuts, link=link, scale="old")
    model = hcm.ICLV(data, latents={"t": None}, indicators=items, likelihood=likelihood)
    assert len(model.parameters) == {"shared": 14, "shared-symmetric": 13}[cuts]
    constants = [CONSTANTS[0] * (cuts != "shared"), *CONSTANTS[1:]]
    total, ts = 0.0, np.linspace(-7, 7, 141)
    for t in ts:
        each = (
            of_answers(shares(CUTS, 0 * data.x + a + b * t, sd * np.exp(0.4 * data.old), link), y)
            for y, a, b, sd in zip(data[ITEMS].T.values, constants, LOADINGS, SDS, strict=True)
        )
        total += 0.1 * stats.norm.pdf(t) * np.prod(list(each), axis=0)
    assert_allclose(model.loglik(values_of(model)), np.log(total).sum(), atol=0.01)
    assert_slopes(model.core.likelihood.adapted_to(point_of(model)), point_of(model))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.extended
def test_simulated_frequencies_of_a_later_item_match_its_probabilities(link):
    data = survey(20_000)
    model = hcm.ChoiceModel(data, hcm.Ordinal(ITEMS, "x", cuts="shared-symmetric", link=link))
    drawn = model.core.simulate(point_of(model), np.random.default_rng(0))["q3"]
    expected = shares(CUTS, -0.4 - 1.2 * data.x, 1.5, link).mean(axis=0)
    assert_allclose(np.bincount(drawn.astype(int)) / len(data), expected, atol=0.01)


@pytest.mark.extended
def test_a_fit_recovers_the_truth_and_predicts_a_later_item_after_saving(tmp_path):
    data = survey(1500)
    fit = ml(hcm.ChoiceModel(data, hcm.Ordinal(ITEMS, "x", cuts="shared-symmetric")))
    table = fit.summary()
    assert (abs(table["estimate"] - pd.Series(TRUTH)[table.index]) < 3 * table["sd"]).all()
    fit.save(tmp_path / "fit.nc")
    p, new = fit.params, data[["x"]].head(4)
    cuts = [-p["q1_cut[4]"], -p["q1_cut[3]"], p["q1_cut[3]"], p["q1_cut[4]"]]
    expected = shares(cuts, p["q2_coef[Intercept]"] + p["q2_coef[x]"] * new.x, p["q2_sd"])
    assert_allclose(hcm.load(tmp_path / "fit.nc").predict(new, outcome="q2"), expected, atol=1e-8)


@pytest.mark.extended
def test_the_origin_of_a_predictor_does_not_move_the_posterior_mode():
    data, items = survey(150), hcm.Ordinal(ITEMS, "x", cuts="shared")
    first, second = (
        hcm.ChoiceModel(x, items).fit("map", progressbar=False).params
        for x in (data, data.assign(x=data.x + 2000))
    )
    assert_allclose(first.filter(regex=r"sd|\[x"), second.filter(regex=r"sd|\[x"), atol=1e-3)


def test_fixed_and_tied_give_items_one_equation():
    data = survey(200)
    model = hcm.ChoiceModel(
        data,
        hcm.Ordinal(["q1", "q2"], "x", cuts="shared-symmetric"),
        fixed={"q2_sd": 1, "q1_coef[Intercept]": 0, "q2_coef[Intercept]": 0, "q1_cut[4]": 1.4},
        tied=[["q1_coef[x]", "q2_coef[x]"]],
    )
    stacked = pd.concat([data.assign(y=data[x]) for x in ("q1", "q2")], ignore_index=True)
    fixed = {"y_coef[Intercept]": 0, "y_cut[4]": 1.4}
    pooled = hcm.ChoiceModel(stacked, hcm.Ordinal("y", "x", cuts="symmetric"), fixed=fixed)
    assert ml(model).loglik == pytest.approx(ml(pooled).loglik, abs=1e-6)


def test_items_with_other_formulas_can_share_cut_points():
    data = survey(60)
    items = [
        hcm.Ordinal("q1", "x", levels=LEVELS, cuts="shared"),
        hcm.Ordinal("q3", levels=LEVELS, cuts="shared", cuts_of="q1"),
    ]
    model = hcm.ChoiceModel(data, items)
    expected = of_answers(shares(CUTS, data.x), data.q1)
    expected *= of_answers(shares(CUTS, 0 * data.x - 0.4, 1.5), data.q3)
    assert_allclose(model.loglik(values_of(model)), np.log(expected).sum())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cuts", ["symmetric", "shared", "shared-symmetric"])
@pytest.mark.parametrize("item", ["q1", "q2"])
@pytest.mark.extended
def test_a_level_that_one_item_lacks_keeps_its_place(cuts, item):
    data = survey(300)
    data = data[~data[item].isin([2, 5])]
    fit = ml(hcm.ChoiceModel(data, hcm.Ordinal(["q1", "q2"], "x", levels=LEVELS, cuts=cuts)))
    assert fit.converged and fit.summary()["sd"].max() < 1
    assert list(fit.predict(outcome=item).columns) == LEVELS


def test_a_level_that_informs_no_cut_point_gets_a_warning():
    data = survey(100).assign(q1=lambda x: x.q1.clip(2, 4))
    with pytest.warns(UserWarning) as caught:
        hcm.ChoiceModel(data, hcm.Ordinal("q1", "x", levels=LEVELS, cuts="symmetric"))
    assert 'Nobody gave the answer 1, 5 to "q1"' in str(caught[0].message)


def test_a_scale_that_lacks_its_lowest_answer_gets_a_warning():
    with pytest.warns(UserWarning, match="symmetric about 3.5"):
        hcm.ChoiceModel(survey(100).query("q1 > 1"), hcm.Ordinal("q1", "x", cuts="symmetric"))


def test_items_with_other_levels_are_refused():
    with pytest.raises(DataError, match=r'"q1" and "q2" share .* 2, 3, 4, 5\. .* levels='):
        hcm.ChoiceModel(survey(200).query("q2 > 1"), hcm.Ordinal(ITEMS, "x", cuts="shared"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hcm.Ordinal("q1", cuts="equal"), "Choose from"),
        (lambda: hcm.Ordinal("q1", cuts="shared"), "no other item"),
        (lambda: hcm.Ordinal(["old", "young"], cuts="shared"), "Use hcm.Binary"),
        (lambda: hcm.Ordinal("q1", cuts_of="q2"), 'needs cuts="shared"'),
        (lambda: hcm.Ordinal("q1", cuts="shared", cuts_of="q2"), "first item of an earlier"),
        (
            lambda: [
                hcm.Ordinal("q1", cuts="shared"),
                hcm.Ordinal("q2", cuts="shared", cuts_of="q1", link="logit"),
            ],
            "another link=",
        ),
    ],
)
def test_cut_points_that_cannot_be_shared_are_refused(make, message):
    with pytest.raises(SpecificationError, match=message):
        hcm.ChoiceModel(survey(200).assign(young=lambda x: 1 - x.old), make())


@given(st.lists(st.floats(0.01, 3), min_size=6, max_size=6), st.integers(3, 12))
def test_symmetric_gaps_give_mirrored_cut_points_with_those_gaps(widths, levels):
    numbers = hcm.Ordinal("y", cuts="symmetric").free_gaps(levels)
    cuts = gap_weights(levels, numbers, True) @ widths[: len(numbers)]
    assert_allclose(cuts, -cuts[::-1], atol=1e-12)
    assert_allclose(np.diff(cuts)[np.array(numbers) - 2], widths[: len(numbers)], atol=1e-12)


@pytest.mark.parametrize("likelihood", ["full", "quadrature"])
def test_covariates_widen_shared_symmetric_levels_on_both_sides(likelihood):
    data = survey(80)
    items = hcm.Ordinal(["q1", "q3"], "x", cuts="shared-symmetric", thresholds={3: "old"})
    model = hcm.ChoiceModel(data, items, likelihood=likelihood)
    gaps = {"q1_gap[Intercept@3]": -0.3, "q1_gap[old@3]": 0.5, "q1_gap[Intercept@4]": 0.1}
    half = np.exp(-0.3 + 0.5 * data.old.to_numpy()) / 2
    cuts = np.column_stack([-half - np.exp(0.1), -half, half, half + np.exp(0.1)])
    expected = of_answers(shares(cuts, 0.2 + data.x), data.q1)
    expected *= of_answers(shares(cuts, -0.4 - 1.2 * data.x, 1.5), data.q3)
    assert_allclose(model.loglik(values_of(model, TRUTH | gaps)), np.log(expected).sum())
    assert_slopes(model.core.likelihood, point_of(model, TRUTH | gaps))


@pytest.mark.extended
def test_the_likelihood_ratio_tests_symmetry_and_sharing():
    data, kinds = survey(200), ["free", "symmetric", "shared", "shared-symmetric"]
    fits = {x: ml(hcm.ChoiceModel(data, hcm.Ordinal(ITEMS, "x", cuts=x))) for x in kinds}
    for small, large, df in [(1, 0, 3), (2, 0, 4), (3, 0, 5), (3, 1, 2), (3, 2, 1)]:
        small, large = fits[kinds[small]], fits[kinds[large]]
        found = hcm.likelihood_ratio_test(small, large)
        assert_allclose(found[["statistic", "df"]], [2 * (large.loglik - small.loglik), df])
    with pytest.raises(SpecificationError, match="not a special case"):
        hcm.likelihood_ratio_test(fits["shared"], fits["symmetric"])


@pytest.mark.parametrize("shared", [[], ["q1_cut"]])
@pytest.mark.extended
def test_items_share_cut_points_within_each_class(shared):
    data = survey(200)
    items = hcm.Ordinal(ITEMS, cuts="shared-symmetric", scale="old")
    model = hcm.LatentClass(data, classes=["a", "b"], indicators=items, shared=shared)
    values, total = {"membership_coef[Intercept@b]": 0.0}, 0.0
    for name, factor in ("a", 1.0), ("b", 1.6):
        cuts, each = np.array(CUTS) * (1.0 if shared else factor), 0.5
        values |= {f"q1_cut[{k}{'' if shared else f' | {name}'}]": cuts[k - 1] for k in (3, 4)}
        for item, constant, sd in zip(ITEMS, CONSTANTS, [1.0, 0.6 * factor, 1.5], strict=True):
            values[f"{item}_coef[Intercept | {name}]"] = constant * factor
            values |= {f"{item}_sd[{name}]": sd, f"{item}_scale[old | {name}]": -0.4 * factor}
            index, sds = 0 * data.x + constant * factor, sd * np.exp(0.4 * factor * data.old)
            each = each * of_answers(shares(cuts, index, sds), data[item])
        total += each
    assert_allclose(model.loglik(values_of(model, values)), np.log(total).sum())
    assert_slopes(model.core.likelihood, point_of(model, values))


@pytest.mark.extended
def test_a_later_items_sd_combines_with_a_latent_in_the_scale():
    data = survey(100)
    items = hcm.Ordinal(ITEMS, "t", levels=LEVELS, cuts="shared-symmetric", scale="t")
    model = hcm.ICLV(data, latents={"t": None}, indicators=items, markers={"t": "q1"})
    values = TRUTH | {f"{item}_scale[t]": 0.3 for item in ITEMS} | {"latent_sd[t]": 0.8}
    total = 0.0
    for t in np.linspace(-6, 6, 121):
        each = (
            of_answers(shares(CUTS, np.full(100, a + b * t), sd * np.exp(-0.3 * t)), y)
            for y, a, b, sd in zip(data[ITEMS].T.values, CONSTANTS, LOADINGS, SDS, strict=True)
        )
        total += 0.1 * stats.norm.pdf(t, scale=0.8) * np.prod(list(each), axis=0)
    assert_allclose(model.loglik(values_of(model, values)), np.log(total).sum(), atol=0.01)

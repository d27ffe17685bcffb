"""Any character may be in a name; ties identify a scale; and sparse columns stay sparse."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.core.parameters.coefficients import column_moments

RNG = np.random.default_rng(2)
PERSONS, ROWS = 60, 180
WHO = np.arange(ROWS) // 3
COST, CHOSEN = RNG.uniform(1, 3, (ROWS, 3)), RNG.integers(0, 3, ROWS)
AGE, LEVEL = RNG.normal(size=PERSONS)[WHO], WHO % 3
ITEMS = RNG.normal(size=(PERSONS, 4))[WHO]
# Each is put into every name. The first changes nothing.
MARKS = ["", "@", "(1, 2]", "[a]:b", " | .", "#"]


def survey(mark):
    """Give a table whose columns, levels and alternatives all hold a mark, and the alternatives."""
    modes = [f"m{mark}{j}" for j in range(3)]
    columns = {f"cost{mark}x_{mode}": COST[:, j] for j, mode in enumerate(modes)}
    columns |= {f"q{mark}{k}": ITEMS[:, k] for k in range(4)}
    columns |= {f"age{mark}x": AGE, f"band{mark}x": [f"b{mark}{k}" for k in LEVEL]}
    return pd.DataFrame(columns | {"id": WHO, f"y{mark}x": np.array(modes)[CHOSEN]}), modes


def choice(mark, modes, **arguments):
    return hcm.Choice(
        f"y{mark}x", f"`cost{mark}x`", specific={modes[1]: f"`band{mark}x`"}, **arguments
    )


def mixed(mark):
    data, modes = survey(mark)
    random = {f"band{mark}x": "normal", f"Intercept@{modes[2]}": "normal"}
    outcome = choice(mark, modes, random=random, wtp=f"cost{mark}x", nests={f"n{mark}": modes[1:]})
    return hcm.ChoiceModel(data, outcome, person="id")


def classes(mark):
    data, modes = survey(mark)
    rules = {
        f"c{mark}1": hcm.Utility(),
        f"c{mark}2": hcm.Utility(ignore=[f"band{mark}x"]),
        f"c{mark}3": hcm.Utility(alternatives=[modes[0], modes[2]]),
    }
    membership, shared = f"`band{mark}x`", [f"band{mark}x@{modes[1]}", f"Intercept@{modes[2]}"]
    return hcm.LatentClass(
        data, choice(mark, modes), classes=rules, shared=shared, membership=membership, person="id"
    )


def criteria(mark):
    data, modes = survey(mark)
    membership = hcm.BinaryCriteria({f"band{mark}x": f"`age{mark}x`"})
    return hcm.LatentClass(data, choice(mark, modes), membership=membership, person="id")


def joint(mark):
    data, modes = survey(mark)
    latent, items = f"z{mark}x", [f"q{mark}{k}" for k in range(4)]
    outcomes = [hcm.Continuous(items, f"`{latent}`"), choice(mark, modes, kernel="probit")]
    return hcm.GHDM(
        data[::3],
        latents={latent: f"`age{mark}x`"},
        outcomes=outcomes,
        correlate=[(items[0], items[1]), (latent, f"y{mark}x@{modes[2]}")],
    )


@pytest.mark.parametrize("build", [mixed, classes, criteria, joint])
def test_punctuation_in_names_changes_no_parameter_or_prior(build):
    plain, *marked = (build(mark).parameters for mark in MARKS)
    for mark, table in zip(MARKS[1:], marked, strict=True):
        assert table.to_numpy().tolist() == plain.to_numpy().tolist(), mark


def test_an_error_that_could_be_of_two_outcomes_is_refused():
    data, modes = survey("")
    outcomes = [
        hcm.Continuous(["q0", "q1", "q2"], "z"),
        hcm.Continuous("q3", "z", name="yx@m1"),
        choice("", modes, kernel="probit"),
    ]
    with pytest.raises(hcm.HCMError, match='"yx@m1" could be an error of'):
        hcm.GHDM(data[::3], latents={"z": None}, outcomes=outcomes, correlate=[("q0", "yx@m1")])


def test_sharing_the_constant_of_a_class_indicator_is_said_unless_it_is_named(recwarn):
    data, modes = survey("")
    data["says"] = LEVEL

    def build(shared):
        outcome, indicator = choice("", modes), hcm.Ordinal("says")
        return hcm.LatentClass(
            data, outcome, classes=2, shared=shared, indicators=indicator, person="id"
        )

    with pytest.warns(hcm.HCMWarning, match=r'indicator "says".*"yx_coef\[Intercept@m1\]"'):
        build(["Intercept"])
    assert "says_cut[1 | class2]" in build(["yx_coef[Intercept@m1]"]).parameters.index
    assert "says_cut[1]" in build(["Intercept", "says_cut"]).parameters.index
    assert not recwarn


@pytest.mark.parametrize("wrong", [None, "draws.nc", {"posterior": 1}, pd.DataFrame({"a": [1]})])
def test_align_refuses_what_has_no_posterior(wrong):
    with pytest.raises(hcm.HCMError, match="align takes"):
        criteria("").align(wrong)


@pytest.mark.extended
def test_align_takes_a_fit_but_not_that_of_another_model():
    data, _ = survey("")
    data["q0"] += 8 * (LEVEL == 0)
    two, three = (hcm.LatentClass(data, hcm.Continuous("q0"), classes=k) for k in (2, 3))
    fit = two.fit("map", starts=2, draws=20, random_seed=1, progressbar=False)
    assert_allclose(two.align(fit).posterior["q0_coef"], fit.idata.posterior["q0_coef"])
    with pytest.raises(hcm.HCMError, match=r'The posterior lacks "q0_coef\[Intercept \| class3\]"'):
        three.align(fit)


def two_outcomes(wtp=None, **restrictions):
    data = survey("")[0].assign(one=1)
    tables = {
        "rp": data[::2].rename(columns={"yx": "rp"}),
        "sp": data[1::2].rename(columns={"yx": "sp"}),
    }
    outcomes = [hcm.Choice("rp", "costx", wtp=wtp), hcm.Choice("sp", "costx", wtp=wtp, scale="one")]
    return hcm.ChoiceModel(tables, outcomes, person="id", **restrictions)


def test_tied_outcomes_with_a_scale_have_the_likelihood_of_one_stacked_table():
    slopes = {"costx": -0.7, "Intercept@m1": 0.2, "Intercept@m2": -0.4}
    model = two_outcomes(tied=[[f"rp_coef[{x}]", f"sp_coef[{x}]"] for x in slopes])
    data = survey("")[0].assign(stated=np.arange(ROWS) % 2)
    stacked = hcm.ChoiceModel(data, hcm.Choice("yx", "costx", scale="stated"), person="id")
    assert_allclose(
        model.loglik({f"rp_coef[{k}]": x for k, x in slopes.items()} | {"sp_scale[one]": 0.6}),
        stacked.loglik({f"yx_coef[{k}]": x for k, x in slopes.items()} | {"yx_scale[stated]": 0.6}),
    )


def test_a_constant_scale_needs_a_coefficient_whose_size_is_known():
    two_outcomes(fixed={"sp_coef[costx]": -1})
    two_outcomes("costx", tied=["rp_coef[costx]", "sp_coef[costx]"])
    for arguments in (
        {},
        {"fixed": {"sp_coef[costx]": 0}},
        {"wtp": "costx", "tied": ["rp_wtp[Intercept@m1]", "sp_wtp[Intercept@m1]"]},
    ):
        with pytest.raises(hcm.IdentificationError, match=r'nothing about "sp_scale\[one\]"'):
            two_outcomes(**arguments)


def test_the_moments_of_sparse_columns_are_those_of_dense_ones():
    data, modes = survey("")
    data["has"] = (CHOSEN == 2) | (WHO % 2 == 0)
    outcome = choice("", modes, available={"m2": "has"}, constants=False)
    model = hcm.ChoiceModel(data, outcome).core.outcomes[0]
    dense, available = model.index.matrix.toarray(), model.equation.available
    assert_allclose(column_moments(model.index), [dense.mean(axis=0), dense.std(axis=0)])
    values = np.where(available[:, :, None], dense.reshape(ROWS, 3, -1), np.nan)
    squares = np.nansum((values - np.nanmean(values, axis=1, keepdims=True)) ** 2, axis=(0, 1))
    means, sizes = model.moments()
    assert_allclose(means, np.nanmean(values, axis=0))
    assert_allclose(sizes, np.sqrt(2 * squares / (available.sum() - ROWS)))


@pytest.mark.extended
def test_constants_take_memory_linear_in_the_tasks_and_alternatives():
    def peak(width):
        costs = np.random.default_rng(0).normal(size=(400, width))
        data = pd.DataFrame(costs).add_prefix("c_").assign(y=np.arange(400) % width)
        tracemalloc.start()
        hcm.ChoiceModel(data, hcm.Choice("y", "c"))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(3)
    assert peak(160) < 5 * peak(40)


@pytest.mark.parametrize("wrong", [{"latents": pd.Series({"z": None})}, {"tied": [[["a"], "b"]]}])
def test_an_argument_of_the_wrong_type_is_named(wrong):
    with pytest.raises(hcm.HCMError, match=next(iter(wrong))):
        hcm.LatentClass(survey("")[0], hcm.Continuous("q0"), classes=2, **wrong)

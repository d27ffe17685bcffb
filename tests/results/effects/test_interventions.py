"""Setting an outcome cuts out its equation, and a change that is ignored is said aloud."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import hcm_pymc as hcm
from tests.results.known_fits import fit_at

N, ONE = 60, {"draws": 1}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "z": RNG.normal(size=N),
        "band": np.tile(["old", "young"], N // 2),
        "note": 0,
        "rides": RNG.integers(2, size=N),
        "binary": RNG.integers(2, size=N),
        "answer": RNG.choice(["no", "yes"], N),
        "ordinal": RNG.integers(1, 4, N),
        "choice": RNG.choice(["bus", "car"], N),
        "count": RNG.poisson(1, N),
        "number": RNG.normal(size=N),
        "censored": RNG.normal(size=N).clip(0),
        "score": RNG.normal(size=N),
    }
)
CAUSES = {
    "binary": hcm.Binary("binary", "z"),
    "answer": hcm.Binary("answer", "z", levels=["no", "yes"]),
    "ordinal": hcm.Ordinal("ordinal", "z"),
    "choice": hcm.Choice("choice", specific={"car": "z"}, kernel="probit"),
    "count": hcm.Count("count", "z", family="poisson"),
    "number": hcm.Continuous("number", "z"),
    "censored": hcm.Censored("censored", "z", lower=0),
}


def values(model):
    """Give the effect the index 0.2 + 0.3 x - 0.5 cause, and an error that correlates."""
    own = {"rides_coef[Intercept]": 0.2, "rides_coef[x]": 0.3, "ordinal_cut[1]": -0.4}
    by_start = {"rides_coef": -0.5, "error_corr": 0.7}
    labels = model.parameters.index
    return {x: own.get(x, by_start.get(x.split("[")[0], 0.8)) for x in labels}


@functools.cache
def fit_of(cause):
    outcomes = [CAUSES[cause], hcm.Binary("rides", f"x + {cause}")]
    model = hcm.GHDM(DATA, latents={}, outcomes=outcomes, correlate=[(cause, "rides")])
    return fit_at(model, values(model))


def riding(cause, x=DATA.x):
    return ndtr(0.2 + 0.3 * x - 0.5 * cause)


@pytest.mark.parametrize(
    ("cause", "value", "column"),
    [
        ("binary", True, 1),
        ("answer", "yes", 1),
        ("ordinal", 3, 3),
        ("choice", "car", 1),
        ("count", 2, 2),
        ("number", -1.5, -1.5),
        ("censored", 0, 0),
    ],
)
def test_setting_a_cause_does_not_condition_on_its_error(cause, value, column):
    table = fit_of(cause).scenario(set={cause: value}, **ONE)
    assert_allclose(table.loc[1, "after"], riding(column).mean(), atol=1e-9)


@pytest.mark.extended
def test_setting_goes_with_data_base_segments_and_columns():
    fit, base = fit_of("binary"), DATA[:30]
    table = fit.scenario(base.assign(x=base.x + 1), set={"binary": 1}, base=base, by="band", **ONE)
    after = riding(1, base.x + 1).groupby(base.band).mean()
    assert_allclose(table.xs(1, level="level")["after"], after)
    table = fit.scenario(set={"binary": 0, "x": 2 * DATA.x[::-1]}, **ONE)
    assert_allclose(table.loc[1, "after"], riding(0, 2 * DATA.x).mean())
    assert len(fit.plot_scenario(set={"binary": 1}, relative=True, **ONE).axes) == 2


def test_the_treatment_effect_of_an_outcome_is_an_intervention():
    for cause in ("binary", "answer", "choice"):
        table = fit_of(cause).treatment_effects(cause, **ONE)["estimate"][1]
        effect = (riding(1) - riding(0)).mean()
        assert_allclose(table[["direct", "attitudinal", "total"]], [effect, 0, effect], atol=1e-9)
    table = fit_of("count").treatment_effects({"count": 3}, {"count": 1}, **ONE)["estimate"]
    assert_allclose(table[1, "total"], (riding(3) - riding(1)).mean())


def test_an_intervention_passes_through_a_mediator():
    outcomes = [
        hcm.Binary("answer", "z", levels=["no", "yes"]),
        hcm.Binary("binary", "answer"),
        hcm.Binary("rides", "x + binary"),
    ]
    model = hcm.GHDM(DATA, latents={}, outcomes=outcomes, correlate=[("answer", "rides")])
    fit, middle = fit_at(model, values(model)), ndtr(1.6)
    table = fit.scenario(outcome=["binary", "rides"], set={"answer": "yes"}, **ONE)["after"]
    assert table.index.names == ["binary", "rides"]
    assert_allclose(table[1, 1], middle * riding(1).mean(), atol=1e-7)
    assert_allclose(table[0, 1], (1 - middle) * riding(0).mean(), atol=1e-7)
    with pytest.warns(hcm.HCMWarning, match="No path"):
        table = fit.scenario(outcome="binary", set={"rides": 1}, **ONE)
    assert not table["change"].any()


def test_a_cause_may_be_in_the_table_of_the_persons():
    people = DATA[["z", "binary"]][:20].assign(id=range(20))
    tasks = DATA[["x", "rides"]].assign(id=np.arange(N) % 20)
    outcomes = [CAUSES["binary"], hcm.Binary("rides", "x + binary")]
    model = hcm.GHDM({"people": people, "tasks": tasks}, latents={}, outcomes=outcomes, person="id")
    table = fit_at(model, values(model)).scenario(set={"binary": 1}, **ONE).loc[1]
    owning = ndtr(0.8 + 0.8 * people.z.to_numpy())[tasks.id]
    before = owning * riding(1) + (1 - owning) * riding(0)
    assert_allclose(table[["before", "after"]], [before.mean(), riding(1).mean()])


@functools.cache
def scored():
    model = hcm.GHDM(
        DATA,
        latents={"green": "z", "keen": "green"},
        scores={"green": "score"},
        indicators=hcm.Continuous("number", "keen"),
        outcomes=hcm.Binary("rides", "x + green + keen"),
        correlate=[("green", "rides")],
        correlated=False,
        fixed={"number_sd": 1.0, "rides_coef[keen]": -0.5},
    )
    return fit_at(model, values(model) | {"number_sd": 1.0})


def test_setting_a_score_sets_its_latent_and_not_its_error():
    # keen = 0.8 green + shock + error, so the index has the variance 1 + 0.25.
    def share(green, shock=0.0):
        return ndtr((0.2 + 0.3 * DATA.x - 0.5 * (1.8 * green + shock)) / np.sqrt(1.25)).mean()

    fit = scored()
    assert_allclose(fit.scenario(set={"score": 1.5}, **ONE).loc[1, "after"], share(1.5))
    table = fit.scenario(set={"green": -1}, shock={"keen": 2}, **ONE)
    assert_allclose(table.loc[1, "after"], share(-1, 2))
    table = fit.treatment_effects({"score": 1}, {"score": 0}, **ONE)["estimate"][1]
    assert_allclose(table[["direct", "attitudinal"]], [0, share(1) - share(0)], atol=1e-9)


@pytest.mark.parametrize(
    ("fit", "change", "advice"),
    [
        (lambda: fit_of("binary"), {"binary": 1}, 'set={"binary"'),
        (lambda: fit_of("binary"), {"rides": 1}, "set="),
        (lambda: fit_of("binary"), {"note": 1}, "does not read"),
        (lambda: fit_of("binary"), {"xx": 1}, 'Did you mean "x"'),
        (scored, {"score": 1}, 'set={"score"'),
        (scored, {"number": 1}, 'shock={"keen"'),
        (scored, {"keen": 1}, 'shock={"keen"'),
    ],
)
def test_a_change_that_is_not_read_is_refused(fit, change, advice):
    for call in (fit().scenario, fit().treatment_effects):
        with pytest.raises(hcm.SpecificationError, match=advice):
            call(DATA.assign(**change), outcome="rides", **ONE)
    with pytest.raises(hcm.SpecificationError, match=advice):
        fit().scenario(DATA.assign(**change)[::-1], outcome="rides", **ONE)


def test_a_change_that_is_partly_ignored_warns_and_another_survey_does_not():
    fit = fit_of("binary")
    with pytest.warns(hcm.HCMWarning, match='"binary" is ignored.*set='):
        fit.scenario(DATA.assign(binary=1, x=0), "rides", **ONE)
    with pytest.warns(hcm.HCMWarning, match='"x".*does not read'):
        fit.scenario(DATA.assign(x=0), "binary", **ONE)
    fit.scenario(DATA[::-1].reset_index(drop=True), "rides", **ONE)
    fit.scenario(DATA.assign(x=0, note=1), "rides", **ONE)


@pytest.mark.parametrize(
    ("cause", "arguments", "message"),
    [
        ("binary", {"set": {"binary": 2}}, "no level"),
        ("binary", {"set": {"binary": [0, 1]}}, "several values"),
        ("binary", {"set": {"binery": 1}}, 'Did you mean "binary"'),
        ("binary", {"set": {"note": 1}}, "does not read"),
        ("binary", {"set": {"x": [1, 2]}}, "each of the 60 rows"),
        ("binary", {"set": "binary"}, "takes a dict"),
        ("binary", {"set": {"rides": 1}, "outcome": "rides"}, "both set and predicted"),
        ("binary", {"data": {"binary": 1}}, "set="),
        ("count", {"set": {"count": 1.5}}, "whole number"),
        ("censored", {"set": {"censored": -1}}, "beyond its limit"),
    ],
)
def test_a_wrong_setting_is_refused(cause, arguments, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        fit_of(cause).scenario(**{"outcome": "rides", **arguments}, **ONE)

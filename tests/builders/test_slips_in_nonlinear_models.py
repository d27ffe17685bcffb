"""Other spellings of a term, and slips with parameters, tastes and shared cut points."""

import numpy as np
import pandas as pd
import pytest

import hcm_pymc as hcm

TERM, LABEL = "boxcox(time, power)", "mode_coef[boxcox(time, power)]"


@pytest.fixture(scope="module")
def trips():
    rng, size = np.random.default_rng(0), 300
    time, cost = rng.uniform(0.2, 4, (2, 2, size))
    utility = -2 * np.sqrt(time) - cost + rng.gumbel(size=(2, size))
    items = np.digitize(rng.normal(size=size) + rng.normal(size=(2, size)), [-1, 0, 1])
    return pd.DataFrame(
        {"mode": np.array(["a", "b"])[utility.argmax(axis=0)], "q1": items[0], "q2": items[1]}
        | {"time_a": time[0], "time_b": time[1], "cost_a": cost[0], "cost_b": cost[1]}
        | {"male": rng.integers(0, 2, size)}
    )


def model_of(trips, formula="boxcox(time,power) + cost", random=None, wtp=None, **options):
    choice = hcm.Choice("mode", formula, random=random, wtp=wtp)
    return hcm.ChoiceModel(trips, choice, parameters={"power": 1}, **options)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda term, label: {"random": {term: hcm.Taste("-lognormal", mean="male")}},
        lambda term, label: {"wtp": term},
        lambda term, label: {"fixed": {label: -1}},
        lambda term, label: {"bounds": {label: (None, 0)}},
        lambda term, label: {"priors": {label: hcm.Prior("Normal", mu=-1, sigma=2)}},
        lambda term, label: {"tied": [label, "mode_coef[cost]"]},
    ],
)
def test_a_term_may_be_named_as_the_formula_spells_it(trips, arguments):
    compact = model_of(trips, **arguments(TERM.replace(" ", ""), LABEL.replace(" ", "")))
    assert compact.parameters.equals(model_of(trips, **arguments(TERM, LABEL)).parameters)
    assert not compact.parameters.equals(model_of(trips).parameters)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda term: {"classes": 2, "shared": [term]},
        lambda term: {"classes": {"all": hcm.Utility(), "some": hcm.Utility(ignore=term)}},
        lambda term: {
            "classes": {"all": hcm.Utility(), "some": {"mode": hcm.Utility(ignore=term)}}
        },
        lambda term: {"membership": hcm.OrdinalCriteria({term: "male"}, levels=2)},
        lambda term: {"membership": hcm.BinaryCriteria({"hurry": "male"}, terms={"hurry": term})},
    ],
)
def test_classes_take_a_term_with_other_spaces(trips, arguments):
    choice = hcm.Choice("mode", f"{TERM} + cost")
    compact, spaced = (
        hcm.LatentClass(trips, choice, parameters={"power": 1}, **arguments(term))
        for term in (TERM.replace(" ", ""), TERM)
    )
    free = spaced.parameters.query("free").index
    values = np.linspace(0.2, 0.9, len(free))
    own = compact.parameters.query("free").index
    assert compact.loglik(pd.Series(values, own)) == spaced.loglik(pd.Series(values, free))


def test_values_and_results_take_other_spaces(trips):
    model = model_of(trips)
    fit = model.fit("ml", random_seed=1, progressbar=False)
    compact = fit.params.rename(lambda label: label.replace(" ", ""))
    assert model.loglik(compact) == pytest.approx(fit.loglik)
    assert fit.wtp("boxcox(time,power)", "cost", draws=2).equals(fit.wtp(TERM, "cost", draws=2))


def test_two_spellings_of_one_label_are_refused(trips):
    with pytest.raises(hcm.SpecificationError, match="twice, with other spaces"):
        model_of(trips, fixed={LABEL: -1, LABEL.replace(" ", ""): -2})


def test_an_added_term_is_pointed_out_under_any_spelling(trips):
    formula, random = f"{TERM} + {TERM}:male", {"boxcox(time,power)": "-lognormal"}
    with pytest.warns(hcm.DataWarning, match='mean="male"'):
        model_of(trips, formula, random)


@pytest.mark.parametrize("formula", [TERM, "offset(power * time)"])
def test_a_parameter_cannot_be_random(trips, formula):
    with pytest.raises(hcm.SpecificationError, match="is in parameters= and so has one value"):
        model_of(trips, formula, {"power": "normal"})


def test_a_censored_normal_of_the_wrong_sign_is_pointed_out(trips):
    choice = hcm.Choice("mode", "time + cost", random={"cost": "censored-normal"})
    with pytest.warns(hcm.ConvergenceWarning, match='Swap "censored-normal" and "-censored'):
        hcm.ChoiceModel(trips, choice).fit("ml", random_seed=1, progressbar=False)


def test_a_fixed_sd_lets_two_items_with_shared_cut_points_measure_a_latent(trips):
    # The answers tell the items' correlation and the ratio of their variances: two loadings.
    items = hcm.Ordinal(["q1", "q2"], "thrift", cuts="shared")
    arguments = {"latents": {"thrift": "1"}, "indicators": items}
    with pytest.raises(hcm.IdentificationError, match="too few indicators"):
        hcm.ICLV(trips, **arguments)
    fit = hcm.ICLV(trips, **arguments, fixed={"q2_sd": 1}).fit("ml", progressbar=False)
    assert fit.converged
    np.testing.assert_allclose(fit.params.filter(like="[thrift]"), 1, atol=0.3)

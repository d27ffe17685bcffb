"""What `hcm.Taste` reads, what it refuses, and the warning of a term that can change a sign."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc import Taste
from tests import example_models
from tests.example_models import ITEMS, MODES
from tests.oracles.iclv import ml

DATA = example_models.table(60, 3)
DATA["stated"] = DATA.index % 2
LONG = DATA.assign(task=DATA.index).melt(
    [*DATA.columns.difference([f"cost_{x}" for x in MODES]), "task"], None, "option", "cost"
)
LONG["option"] = LONG["option"].str.removeprefix("cost_")
LONG["mode"] = 1 * (LONG["mode"] == LONG["option"])
LAYOUT = {"task": "task", "alternative": "option"}


def model(generic, random, data=DATA, common=None, **others):
    outcome = hcm.Choice("mode", generic, random=random, **others)
    return hcm.ChoiceModel(data, outcome, **{"person": "id"} | (common or {}))


def hybrid(generic, random, kernel="logit", **common):
    outcome = hcm.Choice("mode", generic, random=random, kernel=kernel)
    latents = {"green": "age"}
    return hcm.ICLV(DATA, latents=latents, indicators=ITEMS, choice=outcome, person="id", **common)


def some_values(own):
    labels = own.parameters.index
    values = dict(zip(labels, np.random.default_rng(0).uniform(0.2, 0.6, len(labels)), strict=True))
    return values | {x: int(x[-2]) - 1.5 for x in labels if "_cut[" in x}


def test_a_name_stays_a_name_and_means_the_taste_of_that_name():
    outcome = hcm.Choice("mode", "cost", random={"cost": "uniform"})
    assert outcome.random == {"cost": "uniform"}
    assert outcome.tastes == {"cost": Taste("uniform")}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Taste("triangle"), 'Choose from "normal"'),
        (lambda: Taste("-uniform"), 'can have either sign, so write "uniform"'),
        (lambda: Taste("normal", mean=["age"]), "mean= of a Taste must be a formula"),
        (lambda: Taste("normal", within="yes"), 'within="yes" is not known'),
        (lambda: Taste("normal", means="age"), 'Did you mean "mean"'),
        (lambda: model("cost", {"cost": ("normal", "age")}), "it may stand in a Taste"),
        (lambda: model("cost", {"Intercept": "censored-normal"}), "a constant has no sign"),
        (lambda: model("cost", {"cost": Taste("normal", mean="agee")}), 'Did you mean "age"'),
        (lambda: model("cost", {"cost": Taste("normal", mean="time")}), "differs between the alt"),
        (
            lambda: model("cost", {"cost": Taste("normal", mean="cost")}, LONG, **LAYOUT),
            "differs between the alternatives",
        ),
        (lambda: model("cost", {"cost": Taste("normal", mean="(1 | region)")}), "cannot stand in"),
        (
            lambda: model("cost", {"cost": Taste("-lognormal", mean="male + I(1 - male)")}),
            re.escape('cannot tell "mode_random_mean[cost, male]"'),
        ),
        (
            lambda: model("cost", {"cost": Taste("normal", within=True)}, common={"person": None}),
            re.escape('fixed={"mode_random_sd[cost]": 0}'),
        ),
        (lambda: model("cost", {"Intercept": Taste("normal", within=True)}), "its own error"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(hcm.HCMError, match=message):
        make()


@pytest.mark.parametrize(
    ("generic", "taste", "advice"),
    [
        ("cost + cost:male", "-lognormal", 'hcm.Taste("-lognormal", mean="male")'),
        ("cost + C(region):cost", "log-uniform", 'mean="C(region)"'),
        ("cost + I(male * cost / price)", "-censored-normal", 'mean="male:I(1 / price)"'),
        ("cost + offset(0.1 * male * cost + time)", "-lognormal", 'mean="male"'),
        (
            "cost + cost:male",
            Taste("-lognormal", mean="age", within=True),
            'random={"cost": hcm.Taste("-lognormal", mean="age + male", within=True)}',
        ),
        ("cost * time", "-lognormal", "take that out, or"),
        ("cost + offset(cost * time)", "-lognormal", "take that out, or"),
        ("cost + (0 + cost | region)", "-lognormal", '"(cost | region)" is added'),
    ],
)
def test_a_term_that_can_change_a_sign_is_warned_of_once(generic, taste, advice):
    with pytest.warns(hcm.HCMWarning, match=re.escape(advice)) as caught:
        own = model(generic, {"cost": taste})
    assert sum("is added" in str(x.message) for x in caught) == 1
    own.core.designer.read_all(DATA, answered=True)


def test_a_latent_or_a_specific_term_beside_a_lognormal_coefficient_is_warned_of():
    with pytest.warns(hcm.HCMWarning, match='positive for some people.*mean="green"'):
        hybrid("cost + cost:green", {"cost": "-lognormal"})
    for term in ("cost:np.exp(b * green)", "offset((b * green + b) * cost)"):
        with pytest.warns(hcm.HCMWarning, match='mean="green"'):
            hybrid(f"cost + {term}", {"cost": "-lognormal"}, parameters={"b": 0.1})
    with pytest.warns(hcm.HCMWarning, match='"cost@car" is added'):
        model("cost", {"cost": "lognormal"}, specific={"car": "cost"})


@pytest.mark.parametrize(
    ("generic", "random", "specific"),
    [
        ("cost + cost:male", {"cost": "normal"}, {}),
        ("cost + I(cost**2) + time:male", {"cost": "-lognormal"}, {}),
        ("cost + cost:male", {"cost": "-lognormal", "cost:male": "-lognormal"}, {}),
        ("cost:C(male)", {"cost:C(male)[0]": "-lognormal"}, {}),
        ("time", {"cost@car": "-lognormal"}, {"car": "cost", "bus": "cost + cost:male"}),
    ],
)
def test_terms_that_leave_a_sign_alone_get_no_warning(generic, random, specific):
    assert model(generic, random, specific=specific).core.outcomes[0].tastes.all


def test_in_money_a_term_is_added_to_a_value_and_not_to_the_coefficient_of_the_cost():
    assert model("cost + cost:male", {"cost": "-lognormal"}, wtp="cost").core.outcomes[0].tastes.all
    with pytest.warns(hcm.HCMWarning, match='"time": hcm.Taste'):
        model("cost + time + time:male", {"time": "lognormal"}, wtp="cost")


@pytest.mark.extended
def test_long_and_wide_tables_give_the_same_likelihood():
    random = {"cost": Taste("-lognormal", mean="region * stated", within=True)}
    wide, long = model("cost", random), model("cost", random, LONG, **LAYOUT)
    assert "mode_random_mean[cost, region[T.west]:stated]" in wide.parameters.index
    assert long.loglik(some_values(wide)) == pytest.approx(wide.loglik(some_values(wide)))


@pytest.mark.parametrize("likelihood", ["full", "pairwise", "quadrature"])
def test_the_mean_of_a_normal_taste_is_an_interaction(likelihood):
    taste = Taste("skew-normal", mean="region + green:stated")
    own = hybrid("cost", {"cost": taste}, "probit", likelihood=likelihood)
    terms = "cost + cost:region + cost:green:stated"
    plain = hybrid(terms, {"cost": "skew-normal"}, "probit", likelihood=likelihood)
    values = some_values(own)
    renamed = {k.replace("random_mean[cost, ", "coef[cost:"): x for k, x in values.items()}
    assert own.loglik(values) == pytest.approx(plain.loglik(renamed), abs=1e-8)


def test_a_mean_multiplies_a_term_that_has_a_parameter():
    term, common = "boxcox(cost, power)", {"parameters": {"power": 1.0}}
    own = model(term, {term: Taste("normal", mean="age")}, common=common)
    plain = model(f"{term} + {term}:age", {term: "normal"}, common=common)
    values = some_values(own)
    renamed = {k.replace(f"random_mean[{term}, ", f"coef[{term}:"): x for k, x in values.items()}
    assert own.loglik(values) == pytest.approx(plain.loglik(renamed), abs=1e-8)


@pytest.mark.extended
def test_an_offset_in_a_mean_multiplies_a_lognormal_coefficient():
    taste = Taste("-lognormal", mean="offset(np.log(1 + b * male))")
    own = model("cost", {"cost": taste}, common={"parameters": {"b": 0.0}})
    values = some_values(own)
    raised = DATA.assign(**{f"cost_{x}": DATA[f"cost_{x}"] * (1 + 0.7 * DATA.male) for x in MODES})
    expected = model("cost", {"cost": "-lognormal"}, raised).loglik(
        {k: x for k, x in values.items() if k != "b"}
    )
    assert own.loglik(values | {"b": 0.7}) == pytest.approx(expected, abs=1e-4)


@pytest.mark.extended
def test_a_latent_in_an_offset_of_a_mean_has_no_coefficient_of_its_own():
    plain = hybrid("cost", {"cost": Taste("-lognormal", mean="green")})
    own = hybrid("cost", {"cost": Taste("-lognormal", mean="offset(0.3 * green)")})
    values = some_values(own)
    expected = plain.loglik(values | {"mode_random_mean[cost, green]": 0.3})
    assert own.loglik(values) == pytest.approx(expected)


def test_a_taste_of_each_task_alone_has_no_correlation_to_estimate():
    random = {"cost": Taste("skew-normal", within=True), "time": "normal"}
    fixed = {"mode_random_sd[cost]": 0}
    own = model("cost + time", random, common={"fixed": fixed}, correlated=True)
    free = [x for x in own.parameters.query("free").index if "random" in x]
    assert free == ["mode_random_sd[time]", "mode_random_within_sd[cost]"]


def test_a_redundant_level_loses_its_mean_too():
    random = {"male": Taste("normal", mean="age", within=True)}
    table = model("cost * male", random).parameters
    assert not table.filter(like="[male", axis=0)["free"].any()


@pytest.mark.extended
def test_the_coefficient_of_a_latent_in_a_mean_changes_sign_with_it():
    own = hybrid("cost + time", {"cost": Taste("-lognormal", mean="green")})
    fit, label = ml(own, "map"), "mode_random_mean[cost, green]"
    flipped = fit.params.copy()
    flipped[flipped.index.str.contains("green")] *= -1
    assert own.loglik(flipped) == pytest.approx(fit.loglik, abs=1e-3)
    assert ml(own, "map", starts=flipped).params[label] == pytest.approx(fit.params[label], 1e-2)


@pytest.mark.extended
@pytest.mark.parametrize("distribution", ["-lognormal", "triangular"])
def test_the_origin_and_the_unit_of_a_predictor_do_not_move_the_posterior_mode(distribution):
    first, second = (
        ml(model("cost + time", {"time": Taste(distribution, mean=x)}), "map")
        for x in ("age", "I(2000 + 10 * age)")
    )
    assert second.loglik == pytest.approx(first.loglik, abs=1e-3)
    assert 10 * second.params.iloc[0] == pytest.approx(first.params.iloc[0], rel=1e-2)


@pytest.mark.extended
def test_a_saved_fit_keeps_its_tastes_and_reads_new_data_alike(tmp_path):
    taste = Taste("-log-uniform", mean="region + center(age)", within=True)
    fit = ml(model("cost + time", {"time": taste}), "map")
    fit.save(tmp_path / "fit.nc")
    loaded, west = hcm.load(tmp_path / "fit.nc"), DATA[DATA.region == "west"].head(5)
    assert loaded.state.core.spec.outcomes[0].random == {"time": taste}
    assert_allclose(loaded.predict(west), fit.predict(west), atol=1e-12)
    # The rule of quadrature adapts to the rows that are predicted.
    assert_allclose(loaded.predict(west), fit.predict().loc[west.index], atol=1e-3)

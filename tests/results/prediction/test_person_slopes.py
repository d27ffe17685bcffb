"""Each person's coefficients given their answers, where they also differ between tasks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.results.conditional.draws import person_draws
from tests import example_models
from tests.oracles import tastes
from tests.results.known_fits import fit_at

pytestmark = pytest.mark.extended
DATA = tastes.table(20)


@pytest.mark.parametrize(
    ("name", "term"),
    [("lognormal", "cost"), ("censored", "cost"), ("copula", "time"), ("wtp", "time")],
)
def test_individual_tastes_match_brute_force(name, term):
    fit = fit_at(tastes.model(name, "logit", DATA), tastes.truth(name, "logit"))
    found = fit.individual_tastes().xs(term, level="term")
    assert_allclose(found.T, tastes.conditional(name, "logit", DATA, term), atol=0.02)


def test_draws_of_a_taste_with_a_mean_and_an_error_within_persons():
    core, count = tastes.model("lognormal", "logit", DATA).core, 400
    points = np.tile(core.read(tastes.truth("lognormal", "logit")), (count, 1))
    drawn = [x["y_random"][:, 0] for x in person_draws(core, points, np.random.default_rng(0))]
    mean, sd = tastes.conditional("lognormal", "logit", DATA, "cost")
    assert (abs(np.mean(drawn, axis=0) - mean) < 4 * sd / np.sqrt(count)).all()


def ghdm(generic, taste):
    """A count leaves it only the full likelihood."""
    data = example_models.table(25, 2).assign(trips=lambda x: x.index % 3)
    outcomes = [
        hcm.Count("trips", "green", family="poisson"),
        hcm.Continuous("cost_bus", generic, random={"time_bus": taste}, name="y"),
    ]
    attitude = {"latents": {"green": "age"}, "indicators": example_models.ITEMS}
    own = hcm.GHDM(data, outcomes=outcomes, person="id", **attitude)
    values = {x: int(x[-2]) - 1.5 if "_cut[" in x else 0.5 for x in own.parameters.index}
    return fit_at(own, values), data.drop_duplicates("id")


def test_tastes_with_a_linear_mean_where_there_is_only_the_full_likelihood():
    fit, people = ghdm("time_bus", hcm.Taste("normal", mean="age + green"))
    plain = ghdm("time_bus + time_bus:age + time_bus:green", "normal")[0]
    found, expected = (
        x.individual_tastes(outcome="y").xs("time_bus", level="term") for x in (fit, plain)
    )
    assert_allclose(found["estimate"], expected["estimate"] + 0.5 * people.age.values, atol=1e-6)
    assert_allclose(found["sd"], expected["sd"], atol=1e-6)


def test_a_latent_that_moves_the_tastes_of_some_persons_only():
    fit, _ = ghdm("time_bus", hcm.Taste("normal", mean="male:green"))
    found, count = fit.individual_tastes(outcome="y").xs("time_bus", level="term"), 500
    points = np.tile(fit.params.to_numpy(), (count, 1))
    each = person_draws(fit.state.core, points, np.random.default_rng(0))
    z = ([x["y_random"][:, 0] for x in each] - found["estimate"].values) / found["sd"].values
    assert abs(z.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert z.std() == pytest.approx(1, abs=0.03)


def test_a_coefficient_times_the_exponential_of_a_latent_is_each_person_s_own():
    data, count = example_models.table(25, 2), 500
    outcome = hcm.Choice("mode", "cost + cost:np.exp(slope * green) + time:np.exp(slope * green)")
    attitude = {"latents": {"green": "age"}, "indicators": example_models.ITEMS}
    own = hcm.ICLV(data, choice=outcome, person="id", parameters={"slope": 0.1}, **attitude)
    values = {x: int(x[-2]) - 1.5 if "_cut[" in x else -0.5 for x in own.parameters.index}
    found = fit_at(own, values).individual_tastes()["estimate"].unstack(sort=False)
    each = person_draws(
        own.core, np.tile(own.core.read(values), (count, 1)), np.random.default_rng(0)
    )
    time = -0.5 * np.exp(-0.5 * np.array([x["green"] for x in each]))
    assert list(found) == ["cost", "time:np.exp(slope * green)"]
    assert_allclose(found.iloc[:, 0], found.iloc[:, 1] - 0.5)
    assert (abs(found.iloc[:, 1] - time.mean(axis=0)) < 4 * time.std(axis=0) / count**0.5).all()


def test_a_latent_in_an_offset_adds_to_the_coefficient_that_it_multiplies():
    data = example_models.table(25, 2)
    attitude = {"latents": {"green": "age"}, "indicators": example_models.ITEMS, "person": "id"}
    found = []
    for term, named in (("cost:green", {}), ("offset(b * green * cost)", {"b": 0.0})):
        own = hcm.ICLV(
            data, choice=hcm.Choice("mode", f"cost + {term}"), parameters=named, **attitude
        )
        values = {x: int(x[-2]) - 1.5 if "_cut[" in x else -0.5 for x in own.parameters.index}
        found.append(fit_at(own, values).individual_tastes())
    assert found[1].index.equals(found[0].index)
    assert_allclose(*found, atol=1e-8)


def test_a_person_without_tasks_has_no_taste_that_needs_their_data():
    people = DATA.drop_duplicates("id")[["id", "male"]]
    tables = {"people": people, "tasks": DATA[DATA.id != people.id.iloc[0]].drop(columns="male")}
    fit = fit_at(tastes.model("wtp", "logit", tables), tastes.truth("wtp", "logit"))
    found = fit.individual_tastes()["estimate"]
    assert found.isna().tolist() == [True] * 2 + [False] * (len(found) - 2)
    fit = fit_at(tastes.model("uniform", "logit", tables), tastes.truth("uniform", "logit"))
    assert_allclose(fit.individual_tastes().iloc[0], [tastes.COST, 0.9 / 3**0.5], atol=0.01)

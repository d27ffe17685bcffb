"""Draws of each person's latents, coefficients and class come from their conditional posterior.

The reference weighs many draws from the prior by a likelihood that is written out here. The chain
alternates between the true parameters and far different ones, so it also fails if it lags.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import hcm_pymc as hcm
from hcm_pymc.results.conditional.draws import person_draws
from hcm_pymc.results.exchange.pointwise import logliks

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::hcm_pymc.DataWarning")]
PERSONS, DRAWS = 40, 400


def normals(size, count=2**14):
    """Give (size, count, 1) evenly spread standard normals, which broadcast over persons."""
    return ndtri(stats.qmc.Sobol(size, rng=0).random(count) + 2.0**-31).T[..., None]


def simulated(make, data, truth, draws=DRAWS):
    """Simulate the answers in `data`, and draw the persons' variables at the truth."""
    data = make(data).simulate(truth, random_seed=1)
    core = make(data).core
    point = core.read(truth)
    other = core.read({k: 0.7 * x for k, x in truth.items()})
    drawn = list(person_draws(core, np.array([other, point] * draws), np.random.default_rng(0)))
    return data, {name: np.array([x[name] for x in drawn[1::2]]) for name in drawn[0]}


def assert_moments(drawn, prior, likelihood):
    """Compare (draws, persons) draws with (nodes, persons) prior values weighed by a likelihood."""
    weights = likelihood / likelihood.sum(axis=0)
    mean = np.sum(weights * prior, axis=0)
    sd = np.sqrt(np.sum(weights * (prior - mean) ** 2, axis=0))
    z, expected = (drawn - mean) / sd, (prior - mean) / sd
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(z))
    # The sign makes the skews of the persons add up, where they might otherwise cancel.
    sign = np.sign(np.sum(weights * expected**3, axis=0))
    for power in (1, 2, 3):
        each, right = (sign * z) ** power, np.sum(weights * (sign * expected) ** power, axis=0)
        variance = np.mean(np.sum(weights * expected ** (2 * power), axis=0) - right**2)
        assert abs(each.mean() - right.mean()) < 4 * np.sqrt(variance / z.size), power
    assert abs(np.mean(z[1:] * z[:-1])) < 0.04


def survey(tasks=1, persons=PERSONS):
    rng, rows = np.random.default_rng(0), persons * tasks
    data = pd.DataFrame({"id": np.arange(rows) // tasks})
    for name in ("age", "y1", "y2"):
        data[name] = rng.normal(size=persons)[data.id]
    for name in ("cost_a", "cost_b", "cost_c", "time_a", "time_b", "time_c", "price"):
        data[name] = rng.normal(size=rows)
    return data.assign(
        yes=rng.integers(2, size=persons)[data.id],
        buys=rng.integers(2, size=rows),
        mode=rng.choice(["a", "b"], rows),
        trips=rng.poisson(2, rows),
    )


def by_person(data, per_task):
    """Multiply (nodes, tasks) probabilities within persons."""
    return per_task.reshape(len(per_task), data.id.nunique(), -1).prod(axis=2)


def binary_logit(data, cost, time=0.0):
    """Give the probability of the choices, for (nodes, persons) coefficients."""
    cost, time = (np.broadcast_to(x, (len(cost), PERSONS))[:, data.id] for x in (cost, time))
    gap = cost * (data.cost_b - data.cost_a).values + time * (data.time_b - data.time_a).values
    return expit(np.where(data["mode"] == "b", gap, -gap))


def probit(answers, index):
    return ndtr(np.where(answers == 1, index, -index))


def choice(formula, **others):
    return hcm.Choice("mode", formula, alternatives=["a", "b"], constants=False, **others)


def test_a_skewed_latent_with_a_missing_answer():
    truth = {"latent_skew[green]": 0.9, "green_coef[age]": 0.6, "mode_coef[cost:green]": 1.0}
    truth |= {"y1_coef[Intercept]": 0.0, "y1_coef[green]": 1.0, "y1_sd": 1.2}
    truth |= {"yes_coef[Intercept]": -0.5, "yes_coef[green]": 1.0}
    data, drawn = simulated(
        lambda data: hcm.ICLV(
            data,
            latents={"green": "age"},
            indicators=[hcm.Continuous("y1", "green"), hcm.Binary("yes", "green", link="probit")],
            choice=choice("cost:green"),
            skew=True,
            person="id",
        ),
        survey(2).assign(y1=lambda x: x.y1.where(x.id > 3)),
        truth,
    )
    people, (first, second) = data.drop_duplicates("id"), normals(2)
    green = 0.6 * people.age.values + 0.9 * np.abs(first) + np.sqrt(1 - 0.81) * second
    likelihood = np.nan_to_num(stats.norm.pdf(people.y1.values, green, 1.2), nan=1.0)
    likelihood *= probit(people.yes, green - 0.5) * by_person(data, binary_logit(data, green))
    assert_moments(drawn["green"], green, likelihood)


def test_correlated_normal_and_lognormal_coefficients_whatever_the_weights():
    truth = {"mode_coef[cost]": 0.2, "mode_coef[time]": -0.5, "mode_random_corr[cost, time]": 0.5}
    truth |= {"mode_random_sd[cost]": 0.6, "mode_random_sd[time]": 1.5}
    outcome = choice(
        "cost + time", random={"cost": "-lognormal", "time": "normal"}, correlated=True
    )
    data, drawn = simulated(
        lambda data: hcm.ChoiceModel(data, outcome, person="id", weights="w"),
        survey(6).assign(w=lambda x: 0.3 + x.id % 3),
        truth,
    )
    first, second = normals(2)
    cost, time = -np.exp(0.2 + 0.6 * first), -0.5 + 1.5 * (0.5 * first + 0.75**0.5 * second)
    likelihood = by_person(data, binary_logit(data, cost, time))
    assert_moments(drawn["mode_random"][..., 0], cost, likelihood)
    assert_moments(drawn["mode_random"][..., 1], time, likelihood)


def test_many_coefficients_under_normal_errors_have_the_closed_form():
    rng, terms, tasks = np.random.default_rng(0), list("pqrstu"), 8
    data = survey(tasks).assign(**{x: rng.normal(size=PERSONS * tasks) for x in terms})
    outcome = hcm.Continuous("price", " + ".join(terms), random=dict.fromkeys(terms, "normal"))
    truth = {"price_coef[Intercept]": 0.0, "price_sd": 0.5}
    truth |= {f"price_{kind}[{x}]": 1.0 for x in terms for kind in ("coef", "random_sd")}
    data, drawn = simulated(lambda x: hcm.ChoiceModel(x, outcome, person="id"), data, truth, 150)
    x, y = (data[own].values.reshape(PERSONS, tasks, -1) for own in (terms, ["price"]))
    precision = np.eye(6) + x.mT @ x / 0.25
    mean = np.linalg.solve(precision, 1 + x.mT @ y / 0.25)
    standard = np.linalg.cholesky(precision).mT @ (drawn["price_random"][..., None] - mean)
    assert stats.kstest(standard.ravel(), "norm").pvalue > 0.001
    assert_allclose(np.cov(standard.reshape(-1, 6).T), np.eye(6), atol=0.06)


def test_the_class_and_the_latent_that_it_depends_on():
    truth = {"green_coef[age]": 0.5, "y1_coef[Intercept]": 0.0, "y1_coef[green]": 1.0, "y1_sd": 1.5}
    truth |= {"y2_coef[Intercept]": 0.0, "y2_coef[green]": 0.5, "y2_sd": 1.5}
    truth |= {"mode_coef[cost | class1]": -1.5, "mode_coef[cost | class2]": 0.5}
    truth |= {"membership_coef[Intercept@class2]": 0.3, "membership_coef[green@class2]": 2.5}
    data, drawn = simulated(
        lambda data: hcm.LatentClass(
            data,
            choice("cost"),
            classes=2,
            membership="green",
            latents={"green": "age"},
            indicators=hcm.Continuous(["y1", "y2"], "green"),
            person="id",
        ),
        survey(2),
        truth,
    )
    people, (error, of_class) = data.drop_duplicates("id"), normals(2)
    green = 0.5 * people.age.values + error
    second = ndtr(of_class) < expit(0.3 + 2.5 * green)
    likelihood = by_person(data, binary_logit(data, np.where(second, 0.5, -1.5)))
    likelihood *= stats.norm.pdf(people.y1, green, 1.5) * stats.norm.pdf(people.y2, green / 2, 1.5)
    assert_moments(drawn["green"], green, likelihood)
    assert_moments(drawn["class"], second, likelihood)
    # Independent draws of the two would have the right margins, and fail here.
    assert_moments(drawn["green"] * (2 * drawn["class"] - 1), green * (2 * second - 1), likelihood)


def test_a_class_for_each_task_has_that_class_s_random_coefficient():
    truth = {"mode_coef[cost | keen]": -1.0, "mode_random_sd[cost | keen]": 1.5}
    truth |= {"membership_coef[Intercept@idle]": -0.5}
    classes, outcome = (
        {"keen": hcm.Utility(), "idle": hcm.Uniform()},
        choice("cost", random={"cost": "normal"}),
    )
    data, drawn = simulated(
        lambda data: hcm.LatentClass(
            data, outcome, classes=classes, panel="independent", person="id"
        ),
        survey(3),
        truth,
    )
    error, of_class = normals(2)
    cost, idle = -1 + 1.5 * error, ndtr(of_class) < expit(-0.5)
    keen = binary_logit(data, cost)
    # The class of each person's first task is drawn, and those of the others are summed out.
    tasks = expit(0.5) * keen + expit(-0.5) * 0.5
    tasks[:, ::3] = np.where(idle, 0.5, keen[:, ::3])
    assert_moments(drawn["class"][:, ::3], idle, by_person(data, tasks))
    assert_moments(drawn["mode_random"][:, ::3, 0], cost * ~idle, by_person(data, tasks))


def test_a_latent_that_correlates_with_an_error_and_drives_a_count():
    truth = {"green_coef[age]": 0.5, "error_corr[green, buys]": 0.6}
    truth |= {"y1_coef[Intercept]": 0.0, "y1_coef[green]": 1.0, "y1_sd": 1.5}
    truth |= {"yes_coef[Intercept]": 0.3, "yes_coef[green]": 2.0}
    truth |= {"buys_coef[Intercept]": 0.2, "buys_coef[green]": 0.7, "buys_coef[price]": -0.5}
    truth |= {"trips_coef[Intercept]": 0.4, "trips_coef[green]": 0.8, "trips_coef[buys]": 0.3}
    blank = survey().astype({"yes": float, "buys": float, "trips": float})
    blank.loc[0, ["y1", "yes", "trips"]] = np.nan
    data, drawn = simulated(
        lambda data: hcm.GHDM(
            data,
            latents={"green": "age"},
            indicators=[hcm.Continuous("y1", "green"), hcm.Binary("yes", "green")],
            outcomes=[
                hcm.Binary("buys", "green + price"),
                hcm.Count("trips", "green + buys", family="poisson"),
            ],
            correlate=[("green", "buys")],
        ),
        blank,
        truth,
    )
    (error,) = normals(1)
    green, count = 0.5 * data.age.values + error, stats.poisson(np.exp(0.4 + 0.3 * data.buys))
    lower, upper = (ndtri(count.cdf(data.trips - k)) - 0.8 * green for k in (1, 0))
    likelihood = stats.norm.pdf(data.y1, green, 1.5) * probit(data.yes, 0.3 + 2 * green)
    likelihood = np.nan_to_num(likelihood * (ndtr(upper) - ndtr(lower)), nan=1.0)
    likelihood *= probit(
        data.buys, (0.2 + 0.7 * green - 0.5 * data.price.values + 0.6 * error) / 0.8
    )
    assert_moments(drawn["green"], green, likelihood)


def test_a_score_fixes_its_skewed_latent_and_agent_effects_get_their_level():
    truth = {"latent_skew[green]": 0.9, "green_coef[age]": 0.5, "mode_coef[cost:green]": 0.5}
    truth |= {"mode_coef[Intercept@b]": 0.3, "mode_coef[Intercept@c]": 0.0}
    sds = np.array([0.8, 1.3, 0.5])
    truth |= {f"mode_random_sd[Intercept@{x}]": sd for x, sd in zip("abc", sds, strict=True)}
    outcome = hcm.Choice("mode", "cost:green", kernel="probit", random={"Intercept": "normal"})
    blank = survey(2).assign(mode=np.resize(["a", "b", "c"], 2 * PERSONS))
    blank.loc[blank.id < 20, "y1"] = np.nan
    blank.loc[blank.id < 10, "mode"] = None
    own = {"latents": {"green": "age"}, "scores": {"green": "y1"}, "skew": True, "person": "id"}
    data, drawn = simulated(lambda data: hcm.GHDM(data, outcomes=outcome, **own), blank, truth)
    people, (half, error, first, second, *effects) = data.drop_duplicates("id"), normals(7)
    green = 0.5 * people.age.values + 0.9 * np.abs(half) + np.sqrt(1 - 0.81) * error
    green = np.where(people.y1.isna(), green, people.y1)
    effects = np.stack(effects, axis=2) * sds + [0, 0.3, 0]
    utilities = effects + 0.5 * green[:, data.id, None] * data.filter(like="cost_").values
    chosen = data[["mode"]].values == np.array(["a", "b", "c"], dtype=object)
    # Given the error of the chosen alternative, it beats each of the others independently.
    gaps = (np.sum(utilities * chosen, axis=2, keepdims=True) - utilities) / 0.5**0.5
    beats = ndtr(gaps + np.tile(np.hstack([first, second]), PERSONS)[..., None])
    likelihood = by_person(data, np.where(chosen | data[["mode"]].isna().values, 1, beats).prod(2))
    assert_allclose(drawn["green"][:, 20:] - people.y1.values[20:], 0, atol=1e-6)
    assert_moments(drawn["green"][:, :20], green[:, :20], likelihood[:, :20])
    for k in range(3):
        assert_moments(drawn["mode_random"][..., k], effects[..., k], likelihood)


def test_a_coefficient_given_a_probit_ranking_with_ties():
    rng, data = np.random.default_rng(0), survey(2)
    data = data.assign(cost_d=rng.normal(size=len(data)))
    patterns = np.array([[1, 2, 2, 4], [1, 2, 3, 4], [1, 1, 3, 3]])[np.arange(len(data)) % 3]
    columns = {x: f"rank_{x}" for x in "abcd"}
    data[list(columns.values())] = rng.permuted(patterns, axis=1)
    ranking = hcm.Ranking(
        columns, "cost", name="rank", constants=False, kernel="probit", random={"cost": "normal"}
    )
    truth = {"rank_coef[cost]": -0.3, "rank_random_sd[cost]": 0.8}
    data, drawn = simulated(lambda x: hcm.ChoiceModel(x, ranking, person="id"), data, truth)
    cost, errors = np.linspace(-4.5, 4, 60)[:, None], 0.5**0.5 * normals(4, 2**12)[..., 0]
    tasks = []
    for ranks, costs in zip(
        data.filter(like="rank_").values, data.filter(like="cost_").values, strict=True
    ):
        utilities, (better, worse) = (
            (cost * costs)[..., None] + errors,
            np.nonzero(ranks[:, None] < ranks),
        )
        tasks.append((utilities[:, better] > utilities[:, worse]).all(axis=1).mean(axis=1))
    weights = stats.norm.pdf(cost, -0.3, 0.8) * by_person(data, np.transpose(tasks))
    assert_moments(drawn["rank_random"][..., 0], cost, weights)


@pytest.mark.parametrize("skew", [None, "shared", "independent"])
def test_spatial_propensities_and_left_out_probabilities_match_simulated_surveys(skew):
    units, rng = 8, np.random.default_rng(0)
    ring = np.roll(np.eye(units), 1, axis=1) * 0.7 + np.roll(np.eye(units), -2, axis=1) * 0.3
    data = pd.DataFrame({"x": rng.normal(size=units), "y": [1, 1, 0, 1, 0, 0, np.nan, 1]})
    delta = 0.8 * bool(skew)
    truth = {"spatial_lag": 0.5, "y_coef[Intercept]": -0.8 * delta, "y_coef[x]": 0.2}
    truth |= {"error_skew": delta} if skew else {}
    model = hcm.SpatialGOR(
        data, hcm.Binary("y", "x", link="probit"), spatial_weights=ring, skew=skew
    )
    halves = np.abs(rng.normal(size=(1_000_000, 1 if skew == "shared" else units)))
    errors = delta * halves + np.sqrt(1 - delta**2) * rng.normal(size=(len(halves), units))
    multiplier = np.linalg.inv(np.eye(units) - 0.5 * ring)
    propensities = (errors + 0.2 * data.x.values - 0.8 * delta) @ multiplier.T
    wrong = ((propensities > 0) != data.y.values) & data.y.notna().values
    matching = propensities[~wrong.any(axis=1)]

    points = np.tile(model.core.read(truth), (400, 1))
    drawn = np.array([x["y_propensity"] for x in person_draws(model.core, points, rng)])
    assert_moments(drawn, matching, np.ones(matching.shape))
    others_match = (wrong.sum(axis=1, keepdims=True) - wrong == 0).sum(axis=0)
    found = 1 / np.mean(np.exp(np.negative(list(logliks(model.core, points, rng)))), axis=0)
    assert_allclose(found, len(matching) / others_match, atol=0.03)

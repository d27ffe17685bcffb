"""Latents in exponents, in offset() and in scales, against sums that do not use the library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hcm_pymc as hcm
from hcm_pymc.core.symmetry import reflections

FIT = {"progressbar": False, "random_seed": 0}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
ITEMS = ["q1", "q2", "q3"]
# The measurement model, and the parameters of the formulas.
KNOWN = {"z_coef[age]": 0.4} | {
    label: value
    for item, loading in zip(ITEMS, [0.9, 0.7, -0.6], strict=True)
    for label, value in {
        f"{item}_coef[Intercept]": 0.0,
        f"{item}_coef[z]": loading,
        f"{item}_sd": 0.8,
    }.items()
}
NAMED = {"a": 0.5, "b": -0.7, "c": 0.3}


def survey(persons=30, utility=None, seed=0):
    """Simulate two choices a person between a bus and a car, and a rating."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": range(persons), "age": rng.normal(size=persons)})
    data["income"], data["z"] = (
        rng.uniform(0.5, 2, persons),
        0.4 * data.age + rng.normal(size=persons),
    )
    for item in ITEMS:
        data[item] = KNOWN[f"{item}_coef[z]"] * data.z + 0.8 * rng.normal(size=persons)
    data = data.loc[data.index.repeat(2)].reset_index(drop=True)
    for name in ("cost_bus", "cost_car", "time_bus", "time_car"):
        data[name] = rng.uniform(0.2, 3, len(data))
    lead = 0.0 if utility is None else difference(data, utility, data.z.to_numpy())
    data["mode"] = np.where(lead + rng.logistic(size=len(data)) > 0, "car", "bus")
    data["rating"] = rng.integers(3, size=len(data))
    return data.drop(columns="z")


def difference(data, utility, z):
    """Give the utility of the car less that of the bus."""
    car, bus = (
        utility(*(data[x].to_numpy() for x in (f"cost_{j}", f"time_{j}", "income")), z)
        for j in ("car", "bus")
    )
    return car - bus


def brute_force(data, probability):
    """Integrate the items' density times `probability(z)`, which is (nodes, tasks)."""
    z = 0.4 * data.age.to_numpy() + 0.6 * NODES[:, None]
    # The nodes are narrower than the prior, as the posterior is.
    weights = 0.6 * WEIGHTS * np.exp(0.5 * (1 - 0.36) * NODES**2)
    items = np.prod([stats.norm.pdf(data[x], KNOWN[f"{x}_coef[z]"] * z, 0.8) for x in ITEMS], 0)
    tasks = probability(z)
    return np.log(weights @ (items[:, ::2] * tasks[:, ::2] * tasks[:, 1::2])).sum()


def chosen(data, lead, cdf=special.expit):
    return cdf(np.where(data["mode"] == "car", lead, -lead))


def mode(generic, **options):
    return hcm.Choice("mode", generic, alternatives=["bus", "car"], constants=False, **options)


def model_of(data, outcome, names="", builder=hcm.ICLV, **options):
    parameters = {x: options.pop(x, 0.0) for x in names}
    common = {"latents": {"z": "age"}, "indicators": hcm.Continuous(ITEMS, "z"), "person": "id"}
    key = {hcm.ICLV: "choice", hcm.GHDM: "outcomes", hcm.LatentClass: "outcome"}[builder]
    return builder(data, **{key: outcome}, parameters=parameters, **common, **options)


def point(model, others=-0.8):
    return {x: (KNOWN | NAMED).get(x, others) for x in model.parameters.index}


def assert_gradient_matches_differences(model, params):
    vector = model.core.read(params)
    likelihood = model.core.likelihood.adapted_to(vector)
    steps = 1e-6 * np.eye(len(vector))
    up, down = ([likelihood.with_gradient(vector + s * x)[0] for x in steps] for s in (1, -1))
    expected = (np.array(up) - down) / 2e-6
    assert_allclose(likelihood.with_gradient(vector)[1], expected, rtol=1e-5, atol=1e-5)


A, B, C, K = *NAMED.values(), -0.8
UTILITIES = {
    "time + cost:np.exp(a * z)": ("a", lambda c, t, i, z: K * t + K * c * np.exp(A * z)),
    "cost + cost:np.exp(z)": ("", lambda c, t, i, z: K * c * (1 + np.exp(z))),
    "(cost + time):np.exp(a * z)": ("a", lambda c, t, i, z: K * (c + t) * np.exp(A * z)),
    "I(cost * np.exp(a * z + c * income))": (
        "ac",
        lambda c, t, i, z: K * c * np.exp(A * z + C * i),
    ),
    "I(cost / np.exp((a + c * income) * z))": (
        "ac",
        lambda c, t, i, z: K * c * np.exp(-(A + C * i) * z),
    ),
    "cost:z:np.exp(a * z):np.exp(0.2 * z)": (
        "a",
        lambda c, t, i, z: K * c * z * np.exp((A + 0.2) * z),
    ),
    "I(cost * income ** (c + a * z))": ("ac", lambda c, t, i, z: K * c * i ** (C + A * z)),
    "I(2 * z * np.log(cost))": ("", lambda c, t, i, z: K * 2 * z * np.log(c)),
    "offset((b + a * z) * time)": ("ab", lambda c, t, i, z: (B + A * z) * t),
    "time + offset(-np.exp(b + a * z) * cost)": (
        "ab",
        lambda c, t, i, z: K * t - np.exp(B + A * z) * c,
    ),
    "offset(b * (1 - a * z)**2 * cost + np.where(income > 1, z * time, c * time))": (
        "abc",
        lambda c, t, i, z: B * (1 - A * z) ** 2 * c + np.where(i > 1, z, C) * t,
    ),
}


@pytest.mark.parametrize("formula", UTILITIES)
def test_likelihood_matches_brute_force_and_its_gradient_differences(formula):
    data, (names, utility) = survey(), UTILITIES[formula]
    model = model_of(data, mode(formula), names, grid_nodes=61)
    expected = brute_force(data, lambda z: chosen(data, difference(data, utility, z)))
    assert model.loglik(point(model)) == pytest.approx(expected, abs=2e-3)
    assert not any("offset" in label for label in model.parameters.index)
    assert_gradient_matches_differences(model, point(model))


def test_an_alternative_may_have_its_own_attribute_in_an_exponent():
    data, term = survey(), "cost:np.exp(a * time * z)"
    model = model_of(data, mode(None, specific={"bus": term, "car": term}), "a", grid_nodes=61)

    def utility(cost, time, income, z):
        return K * cost * np.exp(A * time * z)

    expected = brute_force(data, lambda z: chosen(data, difference(data, utility, z)))
    assert model.loglik(point(model)) == pytest.approx(expected, abs=2e-3)


def test_equal_exponents_are_one():
    outcome = mode("cost:np.exp(a * z)", specific={"car": "I(time * np.exp(z * a))"})
    (exponent,) = model_of(survey(), outcome, "a").core.design.equations["mode"].index.exponents
    assert exponent.terms == (0, 1)


def test_a_linear_offset_keeps_the_full_likelihood_of_a_probit():
    data = survey()
    written = model_of(
        data, mode("offset((b + a * z) * time)", kernel="probit"), "ab", likelihood="full"
    )
    expected = brute_force(
        data,
        lambda z: chosen(
            data, (B + A * z) * (data.time_car - data.time_bus).to_numpy(), special.ndtr
        ),
    )
    assert written.loglik(point(written)) == pytest.approx(expected, abs=5e-3)


@pytest.mark.extended
def test_random_coefficient_may_multiply_an_exponential():
    data, term = survey(), "cost:np.exp(a * z)"
    model = model_of(data, mode(term, random={term: "normal"}), "a", grid_nodes=41)
    params = point(model) | {f"mode_random_sd[{term}]": 0.5}
    costs = (data.cost_car - data.cost_bus).to_numpy()

    def probability(z):
        each = chosen(data, (K + 0.5 * NODES[:, None, None]) * costs * np.exp(A * z))
        both = np.einsum("k,knp->np", WEIGHTS, each[..., ::2] * each[..., 1::2])
        return np.sqrt(both).repeat(2, axis=1)

    assert model.loglik(params) == pytest.approx(brute_force(data, probability), abs=2e-3)


@pytest.mark.parametrize(
    ("options", "cdf"),
    [({}, special.expit), ({"kernel": "probit"}, special.ndtr)],
    ids=["logit", "probit"],
)
@pytest.mark.parametrize("scale", ["z + z:income", "offset(-0.8 * z * (1 + income))"])
@pytest.mark.extended
def test_scale_with_latents_matches_brute_force(options, cdf, scale):
    data = survey()
    model = model_of(data, mode("cost", scale=scale, **options), grid_nodes=61)
    costs, income = (data.cost_car - data.cost_bus).to_numpy(), data.income.to_numpy()
    expected = brute_force(
        data, lambda z: chosen(data, K * costs * np.exp(K * z * (1 + income)), cdf)
    )
    assert model.loglik(point(model)) == pytest.approx(expected, abs=5e-3)
    assert_gradient_matches_differences(model, point(model))


def test_ordinal_takes_an_exponent_and_a_latent_in_its_scale():
    data = survey()
    outcome = hcm.Ordinal("rating", "income + np.exp(a * z)", scale="z")
    model = model_of(data, outcome, "a", grid_nodes=61)
    params = point(model, -0.3) | {"rating_cut[1]": -1.0, "rating_cut[2]": 0.2}
    cuts, answers = np.array([-np.inf, -1.0, 0.2, np.inf]), data.rating.to_numpy()

    def probability(z):
        index = -0.3 * (data.income.to_numpy() + np.exp(A * z))
        low, high = (special.ndtr((cuts[answers + k] - index) * np.exp(-0.3 * z)) for k in (0, 1))
        return high - low

    assert model.loglik(params) == pytest.approx(brute_force(data, probability), abs=2e-3)


@pytest.mark.parametrize(
    "membership", ["np.exp(a * z)", "offset(-0.8 * np.exp(a * z))", "np.exp(a * z * (income > 0))"]
)
@pytest.mark.extended
def test_membership_and_classes_take_them(membership):
    data = survey()
    outcome = mode("time + offset(c * z * cost)")
    model = model_of(
        data, outcome, "ac", hcm.LatentClass, classes=2, membership=membership, grid_nodes=61
    )
    params = point(model) | {"mode_coef[time | class1]": 0.4}
    times, costs = ((data[f"{x}_car"] - data[f"{x}_bus"]).to_numpy() for x in ("time", "cost"))

    def probability(z):
        second = special.expit(K + K * np.exp(A * z))[:, ::2]
        each = [chosen(data, slope * times + C * z * costs) for slope in (0.4, K)]
        first_class, second_class = (x[:, ::2] * x[:, 1::2] for x in each)
        return np.sqrt((1 - second) * first_class + second * second_class).repeat(2, axis=1)

    assert model.loglik(params) == pytest.approx(brute_force(data, probability), abs=2e-3)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((x, y) for x in (hcm.Choice, hcm.Ranking) for y in ({}, {"kernel": "probit"})),
        (hcm.Choice, {"nests": {"motor": ["bus", "car"]}}),
    ],
)
def test_simulated_frequencies_match_the_likelihood(kind, options):
    costs = {"cost_bus": 1.0, "cost_car": 2.0, "cost_walk": 0.5, "age": 0.5}
    ranks = {"bus": "rank_bus", "car": "rank_car", "walk": "rank_walk"}
    formula = {"generic": "cost + cost:np.exp(a * z)", "scale": "z", "constants": False, **options}
    if kind is hcm.Choice:
        outcome = kind("mode", alternatives=list(ranks), **formula)
    else:
        outcome = kind(ranks, name="mode", **formula)
    rng, persons = np.random.default_rng(0), 4000
    data = pd.DataFrame({x: y + rng.normal(size=persons) for x, y in costs.items()})
    data = data.assign(id=data.index, mode=rng.choice(list(ranks), persons))
    data[list(ranks.values())] = rng.permuted(np.tile([1, 2, 3], (persons, 1)), axis=1)
    data[ITEMS] = rng.normal(size=(persons, 3))
    model = model_of(data, outcome, "a")
    params = point(model, -0.4) | {x: 0.6 for x in model.parameters.index if "_nest" in x}
    core = model_of(model.simulate(params, random_seed=1), outcome, "a").core
    # The scores have a mean of 0 only if the answers have the frequencies of the likelihood.
    vector = core.read(params)
    scores = core.likelihood.adapted_to(vector).with_scores(vector)[1]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.5


@pytest.mark.parametrize(
    ("outcome", "flipped"),
    [
        (mode("cost:np.exp(a * z)"), {"a"}),
        (mode("offset(b * (1 + a * z) * cost + c * z * time)"), {"a", "c"}),
        (mode("cost:np.exp((a + c * income) * z)"), {"a", "c"}),
        (mode("cost", scale="z"), {"mode_scale[z]"}),
        (mode("cost:np.exp(z)"), None),
        (mode("offset(-np.exp(a) * z * cost)"), None),
        (mode("offset(a * (1 + z) * cost)"), None),
    ],
)
def test_latent_is_reflected_only_if_parameters_can_follow(outcome, flipped):
    names = [x for x in NAMED if f"{x} " in outcome.generic or f"({x})" in outcome.generic]
    model = model_of(survey(), outcome, names, **dict.fromkeys(names, 0.2))
    ((signs, _, is_symmetry),) = reflections(model.core, use_priors=True)
    assert is_symmetry == (flipped is not None)
    if flipped:
        params = pd.Series(point(model))
        assert set(params.index[signs < 0]) - set(KNOWN) == flipped
        assert model.loglik(signs * params) == pytest.approx(model.loglik(params), abs=1e-3)


@pytest.mark.extended
def test_search_finds_the_sign_of_a_latent_that_cannot_be_reflected():
    data = survey(300, lambda cost, time, income, z: -1.5 * cost * np.exp(-z))
    fit = model_of(data, mode("cost:np.exp(z)")).fit("ml", **FIT)
    assert fit.params["q1_coef[z]"] < -0.7
    assert fit.params["mode_coef[cost:np.exp(z)]"] == pytest.approx(-1.5, abs=0.5)


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.extended
def test_start_of_a_slope_does_not_decide_the_sign_of_its_latent(method):
    data = survey(300, lambda cost, time, income, z: -1.5 * cost * np.exp(-0.7 * z))
    fit = model_of(data, mode("cost:np.exp(a * z)"), "a", a=0.5).fit(method, **FIT)
    assert fit.params["q1_coef[z]"] > 0.7
    assert fit.params["a"] == pytest.approx(-0.7, abs=0.3)


@pytest.mark.extended
def test_latent_in_an_exponent_or_a_scale_has_its_arrow():
    from matplotlib import pyplot

    for outcome in (mode("cost:np.exp(a * z)"), mode("offset(a * cost)", scale="z")):
        figure = model_of(survey(), outcome, "a", a=-1.0).plot_paths()
        # From age, to three items, and from the latent and the predictors to the choice.
        assert sum(not x.get_text() for x in figure.axes[0].texts) == 6
        pyplot.close(figure)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (mode("cost:np.tanh(a * z)"), "function of a latent.*np.exp"),
        (mode("cost:np.exp(a * z**2)"), "function of a latent"),
        (mode("offset(cost / (1 + a * z))"), "function of a latent"),
        (mode("I(cost * (1 + a * z))"), "sum with latents.*offset"),
        (mode("np.exp(a * z * cost)"), "differs between the alternatives.*specific="),
        (mode("cost:np.exp(a * z * np.log(age))"), "NaN or infinite"),
        (mode("cost", scale="np.exp(a * z)"), "must be linear"),
        (mode("cost + offset(a * z * time)", wtp="cost"), "Leave wtp= out"),
        (mode("cost:np.exp(slope * z)"), 'parameters={"slope"'),
        (mode("cost:np.exp(a * z)", scale="z"), "cannot tell"),
        (mode("cost + np.exp(a * z)"), "say nothing about"),
    ],
)
def test_other_uses_of_a_latent_are_refused_with_the_way_out(outcome, message):
    with pytest.raises(hcm.HCMError, match=message):
        model_of(survey(), outcome, "a")


@pytest.mark.parametrize("causes", ["np.exp(z)", "offset(z)", "I(2 * z)"])
def test_function_of_a_latent_among_causes_is_refused(causes):
    items = [hcm.Continuous(ITEMS, "z"), hcm.Continuous("income", "y")]
    with pytest.raises(hcm.SpecificationError, match="term of its own"):
        hcm.ICLV(survey(), latents={"z": None, "y": causes}, indicators=items, person="id")


@pytest.mark.parametrize("formula", ["cost:np.exp(a * z)", "cost + offset(a * z * cost)"])
@pytest.mark.extended
def test_default_prior_of_a_slope_suits_the_units_of_a_marker(formula):
    data = survey(150, lambda cost, time, income, z: -1.5 * cost * np.exp(0.4 * z))
    fits = [
        model_of(data.assign(q1=unit * data.q1), mode(formula), "a", markers={"z": "q1"}).fit(
            "map", **FIT
        )
        for unit in (1, 1e-4, 1e5)
    ]
    assert abs(fits[0].params["a"]) > 0.2
    slopes = [1e-4 * fits[1].params["a"], 1e5 * fits[2].params["a"]]
    assert_allclose(slopes, fits[0].params["a"], rtol=1e-3)


@pytest.mark.extended
def test_effect_of_a_column_in_an_exponent_is_the_difference_of_predictions():
    data = survey(60, lambda cost, time, income, z: -1.5 * cost * np.exp(0.4 * z))
    outcome = mode("cost:np.exp(a * income * z)", specific={"car": "offset(c * np.exp(time * z))"})
    model = model_of(data, outcome, "ac", fixed=KNOWN | {"a": 0.5, "c": -0.3})
    fit = model.fit("ml", **FIT)
    for name in ("income", "time_car"):
        up, down = (
            fit.predict(data.assign(**{name: data[name] + x}), "mode") for x in (1e-4, -1e-4)
        )
        effect = fit.marginal_effects(name, "mode", draws=2)["estimate"]
        assert_allclose(effect, (up - down).mean() / 2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "formula",
    ["np.log(cost):np.exp(a * z * income)", "offset(-0.8 * np.log(cost) * np.exp(a * z * income))"],
)
def test_an_opt_out_has_no_part_in_a_term_of_attributes(formula):
    data, names = survey().assign(cost_none=np.nan), ["bus", "car", "none"]
    data.loc[::5, "mode"] = "none"
    outcome = hcm.Choice("mode", formula, alternatives=names, constants=False)
    model = model_of(data, outcome, "a", grid_nodes=61)
    logs = np.log(data[["cost_bus", "cost_car", "cost_none"]].fillna(1).to_numpy())

    def probability(z):
        utilities = K * logs * np.exp(A * z * data.income.to_numpy())[..., None]
        return special.softmax(utilities, -1)[:, data.index, data["mode"].map(names.index)]

    assert model.loglik(point(model)) == pytest.approx(brute_force(data, probability), abs=2e-3)

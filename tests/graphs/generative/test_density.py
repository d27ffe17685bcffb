"""The density of the generative form, with its errors integrated out, is the model's likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import hcm_pymc as hcm
from hcm_pymc.core.parameters.transforms import ParameterTransform
from tests.graphs.generative.surveys import Evaluated, choice, quietly, ranking, survey

pytestmark = pytest.mark.extended
ONE, PANEL = survey(), survey(30, 3)
ITEMS = hcm.Ordinal(["q1", "q2", "q3"], "green")
GREEN = {"latents": {"green": "age"}, "indicators": ITEMS}
# With these indicators, the likelihood's rectangles are small enough to be exact.
MEASURED = GREEN | {"indicators": hcm.Continuous(["x1", "x2", "x3"], "green")}
NESTS = {"slow": ["bus", "walk"], "wheels": ["bus", "bike"]}
RULES = {
    "all": hcm.Utility(),
    "some": hcm.Utility(alternatives=["bus", "car", "walk"], ignore=["time"]),
    "drivers": hcm.Captive("car"),
    "cheap": hcm.Lexicographic(["cost", "time"]),
    "habit": hcm.Inertia("usual"),
    "any": hcm.Uniform(),
}


def panel(outcome, **others):
    return lambda: hcm.ChoiceModel(PANEL, outcome, person="id", **others)


def classes(outcome, **others):
    return lambda: hcm.LatentClass(PANEL, outcome, person="id", **others)


def ghdm(outcomes, **others):
    return lambda: hcm.GHDM(ONE, outcomes=outcomes, likelihood="full", **{"latents": None} | others)


def two(second, **others):
    """Give two latents with continuous indicators, of which the second has some causes."""
    items = [hcm.Continuous(["x1", "x2"], "green"), hcm.Continuous(["x3", "score"], "calm")]
    return {"latents": {"green": "age", "calm": second}, "indicators": items, **others}


# Each model, and the number of nodes that its errors need.
CASES = {
    "weighted logit": (panel(choice(scale="z", wtp="cost"), weights="w"), 1),
    "cross-nested": (panel(choice(nests=NESTS)), 1),
    "probit": (panel(choice(kernel="probit", covariance="full", scale="male")), 1),
    "logit ranking": (panel(ranking()), 1),
    "probit ranking": (panel(ranking(kernel="probit", covariance="diagonal")), 1),
    "lognormal taste": (panel(choice(wtp="cost", random={"cost": "-lognormal"})), 30),
    "skewed taste": (panel(choice(random={"time": "skew-normal"})), 14),
    "correlated tastes": (
        panel(choice(random={"cost": "normal", "time": "normal"}, correlated=True)),
        14,
    ),
    "every single index": (
        lambda: hcm.ICLV(
            PANEL,
            latents={"green": "age + male"},
            indicators=[
                hcm.Ordinal("gappy", "green", thresholds="male"),
                hcm.Continuous("x1", "green"),
            ],
            choice=[
                hcm.Count("trips", "green"),
                hcm.Censored("hours", "green + z", lower=0, upper=2.5),
                hcm.Binary("yes", "green:z + I(green**2)", link="logit"),
            ],
            person="id",
        ),
        40,
    ),
    "skewed latent": (lambda: hcm.ICLV(ONE, choice=choice("green"), skew=True, **GREEN), 14),
    "correlated latents": (lambda: hcm.ICLV(ONE, **two("male")), 14),
    "path": (lambda: hcm.ICLV(ONE, **two("green + I(green**2)", correlated=False)), 14),
    "feedback": (
        lambda: hcm.ICLV(
            ONE,
            **two("", correlated=False, latents={"green": "age + calm", "calm": "male + green"}),
        ),
        14,
    ),
    "count of a GHDM": (ghdm(hcm.Count("trips", "green + z"), **GREEN), 30),
    "endogenous cause": (
        ghdm(
            [hcm.Ordinal("gappy", "green + z"), hcm.Binary("yes", "green + C(gappy)")],
            correlate=[("green", "gappy")],
            **MEASURED,
        ),
        30,
    ),
    "correlated outcomes": (
        ghdm(
            [hcm.Binary("yes", "z"), hcm.Censored("hours", "yes + age", lower=0, upper=2.5)],
            correlate=[("yes", "hours")],
        ),
        16,
    ),
    "endogenous probit": (
        ghdm(
            choice(kernel="probit", covariance="full"),
            correlate=[("green", "mode@car")],
            **MEASURED,
        ),
        30,
    ),
    "scores": (
        ghdm(
            hcm.Binary("yes", "green + calm"),
            latents={"calm": "male", "green": "age"},
            indicators=ITEMS,
            scores={"calm": "gappy_score"},
        ),
        14,
    ),
    "classes of two outcomes": (
        classes(
            [choice(), hcm.Count("trips", "z")],
            classes=2,
            membership="age",
            indicators=hcm.Ordinal("gappy"),
            weights="w",
        ),
        1,
    ),
    "rules": (classes(choice(), classes=RULES), 1),
    "rules of a ranking": (classes(ranking(), classes=RULES), 1),
    "rules of a probit ranking": (
        lambda: hcm.LatentClass(
            ONE[ONE.index % 4 < 2],  # those without ties
            ranking(kernel="probit", covariance="diagonal"),
            classes={x: RULES[x] for x in ("all", "some")},
        ),
        1,
    ),
    "probit membership": (classes(choice(), classes=3, membership=hcm.ProbitMembership("age")), 1),
    "ordinal criteria": (
        classes(choice(), membership=hcm.OrdinalCriteria({"time": "age", "cost": "male"})),
        1,
    ),
    "binary criteria": (
        classes(
            choice(), membership=hcm.BinaryCriteria({"time": ["age", "male"]}, correlated=True)
        ),
        1,
    ),
    "choice sets": (
        classes(
            choice(), membership=hcm.ChoiceSets({"car": "cost", "bus": "z"}), panel="independent"
        ),
        1,
    ),
    "classes with a latent": (classes(choice(), classes=2, membership="green", **GREEN), 30),
    "classes with tastes": (classes(choice(random={"time": "normal"}), classes=2), 30),
    "agent effect": (
        classes(
            choice(),
            classes={"all": hcm.Utility(), "noisy": hcm.Utility(scale=True)},
            shared=["mode"],
            membership=hcm.BinaryCriteria({"careful": "z"}, agent_effects=True),
            panel="independent",
        ),
        30,
    ),
}


@pytest.fixture(autouse=True)
def _start_without_a_search(monkeypatch):
    """Classes start at the mode, which these tests never use and which is slow to find."""

    def anywhere(core):
        return [core.parameters.vector(ParameterTransform(core.parameters).inside({}, {}).values)]

    monkeypatch.setattr("hcm_pymc.builders.building.typical_points", anywhere)


@pytest.mark.parametrize("case", CASES)
def test_the_density_integrates_to_the_likelihood(case):
    make, nodes = CASES[case]
    at = Evaluated(*quietly(make))
    assert {x.name for x in at.built.observed_RVs} == set(at.model.core.design.equations)
    found, expected = at.integrated(nodes), at.model.loglik(at.params)
    print("DIFF", case, found, found - expected)
    assert found == pytest.approx(expected, abs=1e-7 if nodes == 1 else 2e-3)


@pytest.mark.parametrize(
    ("skew", "lag"), [(None, 0.6), ("independent", -0.5), ("shared", 0.4), ("independent", 0)]
)
def test_a_spatial_density_integrates_to_the_frequency_of_the_answers(skew, lag):
    rng, level = np.random.default_rng(0), [0, 1, np.nan, 2, 1, 1, 0]
    data = pd.DataFrame({"level": level, "x": [-1, 1, 0, 0.5, -0.6, 0.9, 0.3]})
    weights = np.eye(7, k=1) + 2 * np.eye(7, k=-1) + np.eye(7, k=3)
    weights /= weights.sum(axis=1, keepdims=True)
    fixed = {"spatial_lag": lag, "level_coef[x]": 0.5, "level_cut[1]": 0.2}
    fixed |= {"error_skew": 0.7} if skew else {}
    at = Evaluated(
        *quietly(
            lambda: hcm.SpatialGOR(
                data, hcm.Ordinal("level", "x"), spatial_weights=weights, skew=skew, fixed=fixed
            )
        )
    )
    normals = ndtri(qmc.Sobol(8, seed=0).random(256))
    each = ({"level_position": x[:7], "error_half_normal": abs(x[7])} for x in normals)
    logs = [at.by_person(**{name: x[name] for name in at.errors}) for x in each]
    delta, draws = fixed.get("error_skew", 0), 2_000_000
    halves = abs(rng.standard_normal((1 if skew == "shared" else 7, draws)))
    errors = delta * halves + np.sqrt(1 - delta**2) * rng.standard_normal((7, draws))
    propensities = np.linalg.solve(np.eye(7) - lag * weights, 0.5 * data[["x"]].values + errors)
    drawn = np.digitize(propensities, [0.2, at.params["level_cut[2]"]]).T
    share = ((drawn == level) | np.isnan(level)).all(axis=1).mean()
    print("DIFF", share, np.exp(np.sum(logs, axis=1)).mean())
    assert np.exp(np.sum(logs, axis=1)).mean() == pytest.approx(share, rel=0.08)

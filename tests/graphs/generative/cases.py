"""Small models that between them have every part of the generative form."""

import hcm_pymc as hcm
from tests import example_models
from tests.graphs.generative.surveys import choice, ranking, survey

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


def spatial():
    data = example_models.table(60, 1)
    return example_models.model("SpatialGOR", data, skew="independent", fixed={"spatial_lag": 0.7})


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
    "groups and splines": (
        lambda: hcm.ICLV(
            ONE,
            latents={"green": "age + (1 | usual)"},
            indicators=ITEMS,
            choice=choice("green + s(z) + (1 | usual)"),
        ),
        30,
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

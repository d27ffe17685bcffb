"""Small models with parameters inside formulas, predictors in tastes, scales and markers."""

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests.graphs.surveys import survey


def with_zeros(data):
    """Give an unavailable car zeros, and some buses no fare."""
    data = data.assign(income=np.exp(data.x / 2))
    data.loc[data.has_car == 0, ["cost_car", "time_car"]] = 0.0
    data.loc[::4, "cost_bus"] = 0.0
    return data


def in_long_form(data):
    long = pd.wide_to_long(
        data.assign(task=data.index), ["cost", "time"], "task", "alt", sep="_", suffix=r"\w+"
    ).reset_index()
    long["chosen"] = 1 * (long["mode"] == long.alt)
    return long[(long.alt != "car") | (long.has_car == 1)].sort_values(["task", "alt"])


ONE, PANEL = with_zeros(survey()), with_zeros(survey(25, 3))
MEASURES = hcm.Continuous(["z0", "z1", "z2"], "green")
GREEN = {"latents": {"green": "age"}, "indicators": MEASURES}


def choice(generic="cost + time", car="male", **others):
    return hcm.Choice(
        "mode", generic, specific={"car": car}, available={"car": "has_car"}, **others
    )


def panel(outcome, **others):
    return lambda: hcm.ChoiceModel(PANEL, outcome, person="id", **others)


def classes(outcome, **others):
    return lambda: hcm.LatentClass(PANEL, outcome, person="id", **others)


def iclv(outcome, **others):
    return lambda: hcm.ICLV(ONE, choice=outcome, **GREEN | others)


# Neither form approximates these, or both do so alike.
CLOSED = {
    "parameters in a utility": panel(
        choice(
            "boxcox(time, power) + I((cost * income**elasticity) ** bend) + offset(-np.log(time))",
            "region:boxcox(income, power) + np.maximum(age - knot, 0)",
            scale="late + offset(noise * age)",
        ),
        parameters={"power": 0.0, "elasticity": 0.2, "bend": 0.7, "knot": 0.1, "noise": 0.1},
        bounds={"bend": (0.2, 0.9), "power": (None, 2)},
    ),
    "zeros in logs and powers": panel(
        choice(
            "np.where(cost > 0, np.log(cost) ** 2 * np.exp(rate * cost), 0) + boxcox(cost, power)",
            "I(1.0 * (cost_bus > 0)):boxcox(cost_bus, power - 1) + np.exp(-decay / cost_bus)",
        ),
        parameters={"power": 0.6, "rate": 0.1, "decay": 1.0},
        bounds={"power": (0.3, 0.9), "decay": (0.1, None)},
    ),
    "an opt-out": panel(
        choice(
            "boxcox(time, power) + boxcox(cost + 1, 2) + s(time, k=4)"
            "+ offset(size * np.log(time) + age * size)",
            attributes={x: {y: f"{x}_{y}" for y in ("bus", "car")} for x in ("cost", "time")},
        ),
        parameters={"power": 0.5, "size": -0.2},
    ),
    "tastes that do not vary": panel(
        choice(random={"cost": hcm.Taste("-lognormal", mean="late"), "time": "uniform"}),
        fixed={"mode_random_sd[cost]": 0, "mode_random_spread[time]": 0},
    ),
    "an expression without a translation": panel(
        choice("np.hypot(time, width) + offset(-np.hypot(cost, width))"), parameters={"width": 1.0}
    ),
    "a count and the causes of a latent": lambda: hcm.GHDM(
        ONE,
        latents={"green": "boxcox(income, power) + offset(shift * male)"},
        indicators=MEASURES,
        outcomes=hcm.Count("trips", "green + boxcox(w, power) + offset(np.log(income))"),
        parameters={"power": 0.5, "shift": 0.2},
        markers={"green": "z0"},
        likelihood="full",
    ),
    "a score as a marker": lambda: hcm.GHDM(
        ONE,
        latents={"green": "age", "calm": "male"},
        indicators=MEASURES,
        outcomes=hcm.Binary("owns", "green + calm + y"),
        scores={"calm": "z4"},
        markers={"green": "z0", "calm": "z4"},
        likelihood="full",
    ),
    "a mean in a probit": iclv(
        choice(
            "cost + boxcox(time, power)",
            kernel="probit",
            random={
                "boxcox(time, power)": hcm.Taste("normal", mean="green + male"),
            },
        ),
        parameters={"power": 0.5},
        markers={"green": "z1"},
        likelihood="full",
    ),
    "latents in an offset": iclv(
        choice("cost + offset((b + c * green) * time)", "offset(green / 2)", kernel="probit"),
        parameters={"b": -0.5, "c": 0.2},
        likelihood="full",
    ),
    "scales of ordered answers": iclv(
        [
            hcm.Ordinal("level", "green + age", scale="male", thresholds="owns"),
        ],
        likelihood="full",
    ),
    "symmetric and shared cut points": lambda: hcm.GHDM(
        ONE,
        latents={"green": "age"},
        indicators=[
            hcm.Ordinal(["q1", "q2", "q3"], "green", cuts="shared-symmetric"),
            hcm.Continuous("z0", "green"),
        ],
        outcomes=[
            hcm.Ordinal("zone", "y", thresholds={2: "male", 3: "age"}, scale="owns"),
            hcm.Ordinal("level", "x", cuts="symmetric", thresholds="male"),
        ],
        correlate=[("zone", "level")],
        likelihood="full",
    ),
    "shared cut points of logits": lambda: hcm.ChoiceModel(
        ONE, hcm.Ordinal(["q1", "q2"], "age", cuts="shared", link="logit")
    ),
    "a spatial scale": lambda: hcm.SpatialGOR(
        ONE,
        hcm.Ordinal("q2", "boxcox(income, power)", cuts="symmetric", scale="male"),
        coordinates=["x", "y"],
        spatial_weights=hcm.Nearest(4),
        parameters={"power": 0.5},
        skew="independent",
    ),
    "a scale with a parameter": panel(
        hcm.Binary("late", "age", link="logit", scale="boxcox(income, power)"),
        parameters={"power": 0.5},
    ),
    "classes that ignore a term": classes(
        choice("cost + I(np.expm1(rate * time)) + offset(-cost / 2) + offset(-time / 3)"),
        classes={"all": hcm.Utility(), "idle": hcm.Utility(ignore=["time"], scale=True)},
        shared=["mode"],
        membership="boxcox(income, power)",
        parameters={"rate": 0.3, "power": 0.5},
    ),
    "rules for levels": classes(
        hcm.Ordinal("late", "time_bus"),
        classes={
            "keen": hcm.Utility(),
            "noisy": hcm.Utility(scale=True),
            "top": hcm.Captive(1),
            "habit": hcm.Inertia("male"),
            "careless": hcm.Uniform(),
        },
        shared="late",
        panel="independent",
    ),
    "indicators of binary criteria": classes(
        choice(),
        membership=hcm.BinaryCriteria({"time": "age"}, terms={"time": ["time", "q1"]}),
        indicators=hcm.Ordinal("q1"),
    ),
}
# These need quadrature.
INTEGRALS = {
    "a latent in a mean and a scale": iclv(
        choice(
            scale="green",
            random={"cost": hcm.Taste("-log-uniform", mean="green + boxcox(income, power)")},
        ),
        parameters={"power": 0.5},
    ),
    "a latent in the scale of a rating": iclv(hcm.Ordinal("level", "age", scale="green")),
    "exponents": iclv(
        choice(
            "cost:np.exp(slope * green) + time:np.exp(green * boxcox(income, power) / 3)",
            "I(male * np.exp(slope * green * np.log(time_car))) + age:I(green / 2)",
        ),
        parameters={"slope": 0.3, "power": 0.5},
    ),
    "logs of zeros times a latent": iclv(
        choice("np.log(time):green", "np.where(cost_bus > 0, np.log(cost_bus), 0):green")
    ),
    "an exponent in money": iclv(
        choice("cost + offset(-time / 4) + time:np.exp(green * male)", wtp="cost"),
    ),
    "an exponent in a rating": iclv(
        hcm.Ordinal("level", "offset(-np.exp(mu + slope * green) * income + age * mu)"),
        parameters={"mu": -1.0, "slope": 0.3},
    ),
    "classes with an exponent": lambda: hcm.LatentClass(
        ONE,
        choice("time + cost:np.exp(slope * green * male)"),
        classes={"all": hcm.Utility(), "idle": hcm.Utility(ignore=["cost"])},
        membership="age:np.exp(slope * green * income)",
        parameters={"slope": 0.3},
        **GREEN,
    ),
    "an exponent in a long table": lambda: hcm.ICLV(
        in_long_form(ONE),
        choice=hcm.Choice(
            "chosen",
            "boxcox(time, slope) + cost:np.exp(slope * green * income)",
            alternative="alt",
            task="task",
        ),
        parameters={"slope": 0.3},
        person="id",
        **GREEN,
    ),
    "bounded tastes": panel(
        choice(
            random={"cost": hcm.Taste("triangular", mean="late"), "time": "uniform"},
            correlated=True,
        )
    ),
    "a censored cost in money": panel(
        choice(wtp="cost", random={"cost": hcm.Taste("-censored-normal", mean="male")})
    ),
    "classes with a mean": classes(
        choice(random={"cost": hcm.Taste("-lognormal", mean="age + late")}),
        classes={"all": hcm.Utility(), "young": hcm.Utility(ignore=["age"])},
    ),
    "correlated agent effects": classes(
        choice(),
        membership=hcm.BinaryCriteria({"time": "age", "cost": None}, agent_effects="correlated"),
        panel="independent",
    ),
}
WITHIN = panel(
    choice(
        random={
            "cost": hcm.Taste("-log-uniform", mean="late", within=True),
            "time": hcm.Taste("triangular", within=True),
        }
    )
)
# The nodes for each error, and the tolerance, where 14 and 0.002 do not suit.
RULES = {
    "symmetric and shared cut points": (6, 2e-2),
    "a censored cost in money": (300, 2e-2),
    "classes with a mean": (40, 2e-3),
}

"""The freight models of chapter 7 of Gopinath (1995), whose tables give the true values.

Each shipper compares 40 pairs of services on a scale of nine points, and rates the importance of
eight attributes. The attributes are differences between the two services, and the shippers'
characteristics and ratings are deviations from their means. The spreads of those are our own.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests.thesis.study import Study

TASKS, SHIPPERS = 40, 146
# The sd of each attribute and of each characteristic.
SERVICE = {"time": 2.2, "on_time": 0.07, "rate": 13, "billing": 0.4, "damage": 1.3}
SERVICE |= {"equipment": 0.2, "response": 0.36}
SHIPPER = {"employees": 4, "density": 0.2, "early": 0.9, "sales": 1.8, "late": 0.8, "edi": 0.5}
SHIPPER |= {"tonnage": 11, "haul": 0.45, "price": 1.1}
RATINGS = [f"r_{x}" for x in (*SERVICE, "effort")]
ATTRIBUTES, CAUSES = " + ".join(SERVICE), " + ".join(SHIPPER)

Truth = Mapping[str, float]
# Gives the (shippers, attributes) coefficients, from the truth and the attitudes by name.
Tastes = Callable[[np.random.Generator, Truth, Mapping[str, np.ndarray]], np.ndarray]


def labelled(pattern, names, values):
    return {pattern.format(name): value for name, value in zip(names, values, strict=True)}


def cuts(*values):
    return labelled("prefer_cut[{}]", range(5, 9), values)


def one_attitude(causes, sd, loadings, noise):
    """Label the structural and the measurement model of the overall sensitivity."""
    return (
        labelled("attitude_coef[{}]", SHIPPER, causes)
        | {"latent_sd[attitude]": sd}
        | labelled("{}_coef[attitude]", RATINGS[1:], loadings)
        | labelled("{}_sd", RATINGS, noise)
        | labelled("{}_coef[Intercept]", RATINGS, [0.0] * 8)
    )


def simulate(truth: Truth, markers: Mapping[str, str], tastes: Tastes, rng, persons):
    """Draw the shippers' attitudes, their ratings of importance, and their preferences."""
    people = pd.DataFrame({name: sd * rng.normal(size=persons) for name, sd in SHIPPER.items()})
    corr = truth.get("latent_corr[hurry, thrift]", 0.0)
    errors = rng.multivariate_normal([0, 0], [[1, corr], [corr, 1]], persons).T
    attitudes = {
        name: truth[f"latent_sd[{name}]"] * error
        + people.to_numpy() @ [truth.get(f"{name}_coef[{x}]", 0.0) for x in SHIPPER]
        for name, error in zip(markers, errors, strict=False)
    }
    for item in (x for x in RATINGS if f"{x}_sd" in truth):
        people[item] = truth[f"{item}_sd"] * rng.normal(size=persons)
        for name, values in attitudes.items():
            people[item] += truth.get(f"{item}_coef[{name}]", markers[name] == item) * values
    data = people.loc[people.index.repeat(TASKS)].reset_index(names="id")
    data[list(SERVICE)] = rng.normal(size=(len(data), 7)) * list(SERVICE.values())
    slopes = np.broadcast_to(tastes(rng, truth, attitudes), (persons, 7))[data.id]
    utility = (data[list(SERVICE)].to_numpy() * slopes).sum(axis=1) + rng.normal(size=len(data))
    positive = np.array([truth[f"prefer_cut[{k}]"] for k in range(5, 9)])
    return data.assign(prefer=1 + np.searchsorted([*-positive[::-1], *positive], utility))


def coefficients(truth, pattern):
    return np.array([truth[f"prefer_coef[{pattern.format(name)}]"] for name in SERVICE])


def preference(formula):
    return hcm.Ordinal("prefer", formula, cuts="symmetric")


NO_CONSTANT = {"prefer_coef[Intercept]": 0}
ONE_ATTITUDE = {
    "latents": {"attitude": CAUSES},
    "indicators": hcm.Continuous(RATINGS, "attitude"),
    "markers": {"attitude": "r_time"},
    "person": "id",
}


def model_0(data):
    return hcm.ChoiceModel(data, preference(ATTRIBUTES), person="id", fixed=NO_CONSTANT)


def model_1_1(data):
    choice = preference(f"{ATTRIBUTES} + ({ATTRIBUTES}):attitude")
    return hcm.ICLV(data, choice=choice, fixed=NO_CONSTANT, **ONE_ATTITUDE)


def model_1_2(data):
    return hcm.LatentClass(
        data,
        preference(ATTRIBUTES),
        classes=["high", "low"],
        membership=hcm.ProbitMembership("attitude"),
        shared=["Intercept"],
        fixed=NO_CONSTANT | {"membership_coef[Intercept@low]": 0},
        bounds={"membership_coef[attitude@low]": (0, None)},
        **ONE_ATTITUDE,
    )


def model_1_3(data):
    choice = preference(f"({ATTRIBUTES}):np.exp(alpha * attitude)")
    return hcm.ICLV(data, choice=choice, parameters={"alpha": 0}, fixed=NO_CONSTANT, **ONE_ATTITUDE)


def model_2(data):
    return hcm.ICLV(
        data,
        latents={
            "hurry": "employees + density + early + sales + late + edi",
            "thrift": "late + edi + tonnage + haul + price",
        },
        indicators=[
            hcm.Continuous(["r_time", "r_on_time"], "hurry"),
            hcm.Continuous("r_rate", "hurry + thrift"),
            hcm.Continuous(["r_billing", "r_damage"], "thrift"),
        ],
        markers={"hurry": "r_time", "thrift": "r_billing"},
        choice=preference(
            "(time + on_time):np.exp(alpha_time * hurry) + equipment + response"
            " + (rate + billing + damage):np.exp(alpha_cost * thrift)"
        ),
        parameters={"alpha_time": 0, "alpha_cost": 0},
        person="id",
        fixed=NO_CONSTANT,
    )


def fixed_tastes(rng, truth, attitudes):
    return coefficients(truth, "{}")


def shifted_tastes(rng, truth, attitudes):
    shifts = np.outer(attitudes["attitude"], coefficients(truth, "{}:attitude"))
    return coefficients(truth, "{}") + shifts


def tastes_of_classes(rng, truth, attitudes):
    criterion = truth["membership_coef[attitude@low]"] * attitudes["attitude"]
    is_low = criterion + rng.normal(size=len(criterion)) > 0
    low, high = (coefficients(truth, f"{{}} | {name}") for name in ("low", "high"))
    return np.where(is_low[:, None], low, high)


def scaled_tastes(rng, truth, attitudes):
    scale = np.exp(truth["alpha"] * attitudes["attitude"])
    return np.outer(scale, coefficients(truth, "{}:np.exp(alpha * attitude)"))


BASE_OF_2 = [0.071, -3.634, 0.021, -0.391, 0.228, -1.288, -0.340]
FACTORS_OF_2 = [":np.exp(alpha_time * hurry)"] * 2 + [":np.exp(alpha_cost * thrift)"] * 3 + [""] * 2


def tastes_of_two_attitudes(rng, truth, attitudes):
    of_time = np.exp(truth["alpha_time"] * attitudes["hurry"])
    of_cost = np.exp(truth["alpha_cost"] * attitudes["thrift"])
    return np.column_stack([of_time] * 2 + [of_cost] * 3 + [np.ones(len(of_time))] * 2) * BASE_OF_2


# fmt: off
TABLE_3 = cuts(0.249, 0.530, 0.850, 1.286) | labelled(
    "prefer_coef[{}]", SERVICE, [0.072, -3.642, 0.021, -0.388, 0.228, -1.280, -0.337]
)
TABLES_4_5 = (
    labelled("prefer_coef[{}]", SERVICE, [0.072, -3.705, 0.021, -0.388, 0.229, -1.289, -0.340])
    | labelled(
        "prefer_coef[{}:attitude]", SERVICE, [-0.018, 1.164, 0.003, 0.195, -0.039, 0.650, 0.077]
    )
    | cuts(0.249, 0.531, 0.852, 1.289)
    | one_attitude(
        [0.012, -0.055, 0.005, -0.046, 0.064, 0.113, -9e-5, -0.087, -0.023], 0.407,
        [0.639, 0.538, 0.885, 0.708, 0.748, 0.582, 0.933],
        [0.501, 0.460, 0.687, 0.626, 0.432, 0.657, 0.489, 0.591],
    )
)
TABLES_6_7 = (
    labelled(
        "prefer_coef[{} | high]", SERVICE, [0.095, -5.236, 0.02, -0.538, 0.272, -1.756, -0.432]
    )
    | labelled(
        "prefer_coef[{} | low]", SERVICE, [0.05, -2.448, 0.021, -0.246, 0.191, -0.847, -0.257]
    )
    | cuts(0.251, 0.534, 0.857, 1.298)
    | {"membership_coef[attitude@low]": 2.280}
    | one_attitude(
        [0.010, -0.041, -0.004, -0.030, 0.056, 0.099, 0.001, -0.085, -0.039], 0.340,
        [0.721, 0.642, 1.063, 0.875, 0.918, 0.713, 1.147],
        [0.535, 0.468, 0.686, 0.623, 0.423, 0.652, 0.485, 0.581],
    )
)
TABLES_8_9 = (
    labelled(
        "prefer_coef[{}:np.exp(alpha * attitude)]", SERVICE,
        [0.072, -3.678, 0.021, -0.390, 0.227, -1.292, -0.338],
    )
    | {"alpha": -0.236}
    | cuts(0.249, 0.531, 0.852, 1.289)
    | one_attitude(
        [0.012, -0.033, 0.013, -0.045, 0.058, 0.106, 7e-5, -0.087, -0.023], 0.409,
        [0.632, 0.554, 0.905, 0.725, 0.758, 0.595, 0.947],
        [0.506, 0.464, 0.686, 0.624, 0.430, 0.657, 0.488, 0.591],
    )
)
TABLES_10_11 = (
    labelled("prefer_coef[{}]", map(str.__add__, SERVICE, FACTORS_OF_2), BASE_OF_2)
    | {"alpha_time": -0.371, "alpha_cost": -0.224}
    | cuts(0.249, 0.531, 0.852, 1.289)
    | labelled("hurry_coef[{}]", list(SHIPPER)[:6], [0.011, 0.045, 0.042, -0.050, 0.069, 0.053])
    | labelled("thrift_coef[{}]", list(SHIPPER)[4:], [-0.083, 0.136, 0.006, -0.217, -0.049])
    | {"latent_sd[hurry]": 0.531, "latent_sd[thrift]": 0.500, "latent_corr[hurry, thrift]": 0.670}
    | labelled("{}_coef[hurry]", ["r_on_time", "r_rate"], [0.646, -0.219])
    | labelled("{}_coef[thrift]", ["r_rate", "r_damage"], [0.811, 0.556])
    | labelled("{}_sd", RATINGS[:5], [0.38, 0.41, 0.63, 0.51, 0.44])
    | labelled("{}_coef[Intercept]", RATINGS[:5], [0.0] * 5)
)
# fmt: on


def study(build, truth, markers, tastes):
    return Study(partial(simulate, truth, markers, tastes), build, truth, SHIPPERS)


ONE, TWO = ONE_ATTITUDE["markers"], {"hurry": "r_time", "thrift": "r_billing"}
STUDIES = {
    "7.3": study(model_0, TABLE_3, {}, fixed_tastes),
    "7.4": study(model_1_1, TABLES_4_5, ONE, shifted_tastes),
    "7.6": study(model_1_2, TABLES_6_7, ONE, tastes_of_classes),
    "7.8": study(model_1_3, TABLES_8_9, ONE, scaled_tastes),
    "7.10": study(model_2, TABLES_10_11, TWO, tastes_of_two_attitudes),
}

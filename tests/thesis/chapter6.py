"""Chapter 6 of Gopinath (1995): classes with indicators, and the latent structure choice model.

The chapter specifies these models and estimates none, so the truths and the sizes are our own.
"""

from functools import partial

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests.thesis.chapter4 import labelled
from tests.thesis.study import Study

PERSONS, TASKS = 1000, 4
CARRIERS = ["truck", "rail", "ship"]
RATINGS = ["speed1", "speed2", "price1", "price2"]
RATING_SD = 0.8
SAME_SDS = [f"{x}_sd" for x in RATINGS]
OF_DIMENSIONS = {"time": RATINGS[:2], "cost": RATINGS[2:]}


def shippers(rng, persons):
    return pd.DataFrame({"id": range(persons), "sales": rng.normal(size=persons)}).assign(
        urgent=rng.integers(0, 2, persons)
    )


def rated(rng, people, means):
    """Add the ratings, from their (ratings, persons) means."""
    return people.assign(**dict(zip(RATINGS, rng.normal(means, RATING_SD), strict=True)))


def of_ratings(means):
    """Give the truths of the ratings, from each one's means by the name of a class or level."""
    truth = dict.fromkeys(SAME_SDS, RATING_SD)
    for rating, own in zip(RATINGS, means, strict=True):
        truth |= labelled(f"{rating}_coef", [f"Intercept | {x}" for x in own], own.values())
    return truth


def shipped(rng, people, cost, time, of_rail=0.0):
    """Add tasks, which each person decides by a logit with their own coefficients."""
    data = people.iloc[np.repeat(people.index, TASKS)].reset_index(drop=True)
    costs, times = rng.uniform(0, 3, (2, len(CARRIERS), len(data)))
    cost, time, of_rail = (np.broadcast_to(x, len(people))[data.id] for x in (cost, time, of_rail))
    utility = cost * costs + time * times + rng.gumbel(size=costs.shape)
    utility[1] += of_rail
    for name, own_cost, own_time in zip(CARRIERS, costs, times, strict=True):
        data[f"cost_{name}"], data[f"time_{name}"] = own_cost, own_time
    return data.assign(carrier=np.take(CARRIERS, utility.argmax(axis=0)))


def carrier(**options):
    return hcm.Choice("carrier", "cost + time", alternatives=CARRIERS, constants=False, **options)


def categorical(rng, persons):
    people = shippers(rng, persons)
    is_second = -0.6 + 0.8 * people.sales.to_numpy() + rng.logistic(size=persons) > 0
    return rated(rng, people, np.outer([1.5, 1.0, -1.0, -1.5], is_second))


def with_criteria(rng, persons, time_cuts):
    people = shippers(rng, persons)
    errors = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], persons).T
    time = np.searchsorted(time_cuts, 0.9 * people.urgent + errors[0])
    cost = np.searchsorted([-0.2], -0.7 * people.sales + errors[1])
    return rated(rng, people, [1 + 2 * time, 1 + 1.5 * time, 1 + 2 * cost, 1 + 1.5 * cost])


def criteria(kind, levels, time_cuts, truth, **options):
    """Describe a model of two criteria, each with two ratings. `levels` names those of each."""
    means = [
        {f"{name} {level}": 1 + step * k for k, level in enumerate(own)}
        for name, own in zip(OF_DIMENSIONS, levels, strict=True)
        for step in (2, 1.5)
    ]
    truth |= {"membership_time_coef[urgent]": 0.9, "membership_cost_coef[sales]": -0.7}
    truth |= of_ratings(means) | {"membership_corr[time, cost]": 0.4}
    membership = kind({"time": "urgent", "cost": "sales"}, terms=OF_DIMENSIONS, **options)
    build = partial(
        hcm.LatentClass, membership=membership, indicators=hcm.Continuous(RATINGS), shared=SAME_SDS
    )
    return Study(partial(with_criteria, time_cuts=time_cuts), build, truth, PERSONS)


def choice_sets(rng, persons):
    people = shippers(rng, persons)
    considers = 0.4 + 0.8 * people.sales + rng.normal(size=persons) > 0
    people["rail_is_an_option"] = 1 * (
        np.where(considers, 1.2, -0.9) + rng.normal(size=persons) > 0
    )
    return shipped(rng, people, -1.0, -0.7, np.where(considers, 0.0, -np.inf))


def latent_structure(rng, persons):
    people = shippers(rng, persons)
    hurry = 0.7 * people.urgent.to_numpy() + rng.normal(size=persons)
    quality = 0.5 * people.sales.to_numpy() + rng.normal(size=persons)
    is_second = -1.0 + 1.1 * hurry + rng.logistic(size=persons) > 0
    people = people.assign(pays_more=1 * (1.6 * is_second - 0.8 + rng.normal(size=persons) > 0))
    people = rated(rng, people, [hurry, 0.8 * hurry, quality, 0.8 * quality])
    people = people.rename(columns={"price1": "service1", "price2": "service2"})
    cost, time = np.where(is_second, -0.3, -1.6), np.where(is_second, -1.5, -0.4)
    return shipped(rng, people, cost, time, 0.8 * quality)


def of_latent_structure():
    truth = {"hurry_coef[urgent]": 0.7, "quality_coef[sales]": 0.5}
    for stem, latent in (("speed", "hurry"), ("service", "quality")):
        for item, loading in ((f"{stem}1", 1.0), (f"{stem}2", 0.8)):
            truth |= labelled(f"{item}_coef", ["Intercept", latent], [0.0, loading])
            truth[f"{item}_sd"] = RATING_SD
    truth |= labelled("pays_more_coef", ["Intercept | class1", "Intercept | class2"], [-0.8, 0.8])
    terms = [f"{x} | {y}" for y in ("class1", "class2") for x in ("cost", "time")]
    truth |= labelled("carrier_coef", [*terms, "quality@rail"], [-1.6, -0.4, -0.3, -1.5, 0.8])
    truth |= labelled("membership_coef", ["Intercept@class2", "hurry@class2"], [-1.0, 1.1])
    return truth | {"latent_corr[hurry, quality]": 0.0}


STUDIES = {
    "eq. 6.9": Study(
        categorical,
        partial(
            hcm.LatentClass,
            classes=2,
            membership="sales",
            indicators=hcm.Continuous(RATINGS),
            shared=SAME_SDS,
        ),
        of_ratings([{"class1": 0.0, "class2": x} for x in (1.5, 1.0, -1.0, -1.5)])
        | labelled("membership_coef", ["Intercept@class2", "sales@class2"], [-0.6, 0.8]),
        PERSONS,
    ),
    "eq. 6.10, binary": criteria(
        hcm.BinaryCriteria,
        [("no", "yes")] * 2,
        [0.3],
        {"membership_time_coef[Intercept]": -0.3, "membership_cost_coef[Intercept]": 0.2},
        correlated=True,
    ),
    "eq. 6.10, ordinal": criteria(
        partial(hcm.OrdinalCriteria, levels={"time": 3}),
        [(1, 2, 3), (1, 2)],
        [-0.1, 1.0],
        labelled("membership_time_cut", [1, 2], [-0.1, 1.0]) | {"membership_cost_cut[1]": -0.2},
    ),
    "eq. 6.12": Study(
        choice_sets,
        partial(
            hcm.LatentClass,
            outcome=carrier(),
            membership=hcm.ChoiceSets({"rail": "sales"}, terms={"rail": "rail_is_an_option"}),
            indicators=hcm.Binary("rail_is_an_option"),
            person="id",
        ),
        labelled("carrier_coef", ["cost", "time"], [-1.0, -0.7])
        | labelled("membership_rail_coef", ["Intercept", "sales"], [0.4, 0.8])
        | {"rail_is_an_option_coef[Intercept | rail no]": -0.9}
        | {"rail_is_an_option_coef[Intercept | rail yes]": 1.2},
        PERSONS,
    ),
    "section 6.5": Study(
        latent_structure,
        partial(
            hcm.LatentClass,
            outcome=carrier(specific={"rail": "quality"}),
            classes=2,
            membership="hurry",
            shared=["quality"],
            latents={"hurry": "urgent", "quality": "sales"},
            indicators=[
                hcm.Continuous(["speed1", "speed2"], "hurry"),
                hcm.Continuous(["service1", "service2"], "quality"),
                hcm.Binary("pays_more"),
            ],
            person="id",
        ),
        of_latent_structure(),
        1500,
    ),
}

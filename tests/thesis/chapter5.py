"""Chapter 5 of Gopinath (1995): decision protocols in stated choices between rail and car.

The thesis has 1,511 answers of 226 persons, and here each gives 7. The attributes are those of rail
less those of the car, in hours and guilders. The truths are the estimates of Tables 5.2 to 5.9.
"""

from functools import partial

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests.thesis.chapter4 import labelled, row
from tests.thesis.study import Study

PERSONS, TASKS = 226, 7
TRAITS = ["work", "female", "took_rail"]
TERMS = ["in_vehicle", "access", "cost", "transfers", *TRAITS]


def tasks(rng, persons):
    count = persons * TASKS
    traits = 1 * (rng.random((persons, 3)) < [0.25, 0.45, 0.35])
    return pd.DataFrame(np.repeat(traits, TASKS, axis=0), columns=TRAITS).assign(
        id=np.repeat(range(persons), TASKS),
        in_vehicle=rng.uniform(-0.75, 0.75, count),
        access=rng.uniform(0.1, 1.0, count),
        cost=rng.uniform(-30, 40, count),
        transfers=rng.integers(0, 3, count),
    )


def chooses_rail(rng, data, utility, sd=0.0):
    errors = rng.normal(size=len(data)) + sd * rng.normal(size=len(data))[data.id]
    return 1 * (utility[0] + data[TERMS] @ utility[1:] + errors > 0)


def probit(utility, sd=0.0):
    """Describe Model 0, or with the sd of an agent effect Model 3."""

    def simulate(rng, persons):
        data = tasks(rng, persons)
        return data.assign(rail=chooses_rail(rng, data, utility, sd))

    outcome = hcm.Binary("rail", " + ".join(TERMS), random={"Intercept": "normal"} if sd else None)
    truth = labelled("rail_coef", ["Intercept", *TERMS], utility)
    truth |= {"rail_random_sd[Intercept]": sd} if sd else {}
    return Study(simulate, partial(hcm.ChoiceModel, outcome=outcome, person="id"), truth, PERSONS)


def protocols(picks, utility, criterion, panel="independent", sd=0.0, persons=PERSONS):
    """Describe choosers beside a class that `picks` the "car" or the "actual" mode."""

    def simulate(rng, persons):
        data = tasks(rng, persons)
        errors = rng.normal(size=len(data))[data.id if panel == "same" else data.index]
        errors += sd * rng.normal(size=persons)[data.id]
        is_chooser = criterion[0] + data[TRAITS] @ criterion[1:] + errors > 0
        picked = 0 if picks == "car" else data.took_rail
        return data.assign(rail=np.where(is_chooser, chooses_rail(rng, data, utility), picked))

    rule = hcm.Captive(0) if picks == "car" else hcm.Inertia("took_rail")
    build = partial(
        hcm.LatentClass,
        outcome=hcm.Binary("rail", " + ".join(TERMS)),
        classes={"picker": rule, "chooser": hcm.Utility()},
        membership=hcm.ProbitMembership(" + ".join(TRAITS), agent_effects=bool(sd)),
        panel=panel,
        person="id",
    )
    truth = labelled("rail_coef", [f"{x} | chooser" for x in ["Intercept", *TERMS]], utility)
    truth |= labelled(
        "membership_coef", [f"{x}@chooser" for x in ["Intercept", *TRAITS]], criterion
    )
    truth |= {"membership_random_sd[Intercept@chooser]": sd} if sd else {}
    return Study(simulate, build, truth, persons)


STUDIES = {
    "5.2": probit(row("-.926 -.273 -.205 -.010 -.011 -.111 -.063 1.650")),
    # With 226 persons, this model has several modes within a point of each other.
    "5.3": protocols(
        "car",
        row("-.524 -.334 -.271 -.015 .009 .751 .334 1.234"),
        row(".377 -1.204 -.761 1.632"),
        persons=10 * PERSONS,
    ),
    "5.4": protocols(
        "actual",
        row("1.552 -.943 -1.176 -.025 .285 -.300 .200 -1.227"),
        row("-.919 -.167 -.221 1.185"),
    ),
    "5.5": probit(row("-1.004 -.523 -.274 -.026 -.042 -.345 -.120 2.267"), sd=1.084),
    "5.6": protocols(
        "car",
        row("-.473 -.489 -.093 -.010 .053 .014 .082 1.259"),
        row(".178 -.204 -.367 1.565"),
        panel="same",
    ),
    "5.7": protocols(
        "car",
        row("1.310 -.664 -.516 -.036 .0006 -.276 -.429 1.672"),
        row("-1.246 -.050 .011 1.905"),
        sd=1.309,
    ),
    "5.8": protocols(
        "actual",
        row("-.414 -.310 -.301 -.006 .048 .037 .037 .753"),
        row(".111 -.008 -.290 1.088"),
        panel="same",
    ),
    "5.9": protocols(
        "actual",
        row("1.399 -.565 -1.140 -.034 .579 -.452 -.107 -1.755"),
        row("-1.225 -.119 -.299 1.384"),
        sd=1.196,
    ),
}

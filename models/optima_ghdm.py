"""How two attitudes shape the cars and bicycles that Swiss households own, and the mode they take.

The cars that a household owns are both an outcome and a cause of the mode, so a change in its
circumstances reaches the mode by two roads.
"""

from typing import Any

import pandas as pd

import hcm_pymc as hcm

NO_ANSWER = [-2, -1, 6]


def load() -> pd.DataFrame:
    """Give each person's first trip, if they said how many cars and people the household has."""
    people = (
        hcm.datasets.load_optima().drop_duplicates("ID").query("NbCar >= 0 and NbHousehold > 0")
    )
    return people.assign(
        cars=people["NbCar"].clip(upper=3),
        household=people["NbHousehold"].clip(upper=5),
        urban=(people["UrbRur"] == 2).astype(int),
    )


def build(**common: Any) -> hcm.GHDM:
    """Define a choice, an ordinal outcome and a count. Cars vary too little to be a count."""
    return hcm.GHDM(
        load(),
        latents={"car_lover": "male + high_education + urban", "green": "high_education + age_65"},
        indicators=[
            hcm.Ordinal(["Mobil14", "Mobil16", "Mobil17"], "car_lover", missing=NO_ANSWER),
            hcm.Ordinal(["Envir01", "Envir02", "Envir05"], "green", missing=NO_ANSWER),
        ],
        outcomes=[
            hcm.Ordinal("cars", "household + urban + age_65 + car_lover"),
            hcm.Count(
                "NbBicy",
                "household + age_65 + green",
                missing=[-1],
                name="bicycles",
                family="poisson",
            ),
            hcm.Choice(
                "Choice",
                "cost",
                specific={
                    "pt": "time_pt",
                    "car": "time_car + cars + car_lover",
                    "slow": "distance",
                },
                alternatives={0: "pt", 1: "car", 2: "slow"},
                attributes={"cost": {"pt": "cost_pt", "car": "cost_car"}},
                kernel="probit",
                name="mode",
            ),
        ],
        correlate=[("cars", "bicycles")],
        **common,
    )


def main() -> None:
    """Fit by MAP, and let every household lose a member who is not its last."""
    fit, people = build().fit("map", random_seed=1), load()
    print(
        fit.summary()
        .filter(regex="^(cars|bicycles|mode|error|latent)", axis=0)
        .round(2)
        .to_string()
    )
    smaller = people.assign(household=(people["household"] - 1).clip(lower=1))
    for outcome in ("cars", "bicycles", "mode"):
        shares = {
            "now": fit.predict(outcome=outcome).mean(),
            "smaller": fit.predict(smaller, outcome).mean(),
        }
        print(f"\n{outcome}\n{pd.DataFrame(shares).T.round(3)}")


if __name__ == "__main__":
    main()

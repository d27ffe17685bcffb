"""Whether the attitudes that sell a low-emission car also move people out of cars.

The structural choice model of Daziano (2015), on simulated data: his are not public. Two
experiments share the attitudes, and one attitude causes another.
"""

from typing import Any

import hcm_pymc as hcm

LATENTS = {"green": "female + degree", "pro_transit": "urban + green", "thrifty": "income"}


def build(data: Any = None, **common: Any) -> hcm.ICLV:
    """Define the model of `hcm.datasets.simulate_vehicle_survey`."""
    items = [hcm.Ordinal([f"{name}_{k}" for k in (1, 2, 3)], name) for name in LATENTS]
    vehicle = hcm.Choice(
        "vehicle",
        "price + fuel + stations + fuel:thrifty",
        specific={"hybrid": "green", "hydrogen": "green"},
        alternatives=["gasoline", "gas", "hybrid", "hydrogen"],
        kernel="probit",
        covariance="full",
    )
    mode = hcm.Choice(
        "mode",
        "cost + time + cost:thrifty",
        specific={"transit": "pro_transit", "bike": "green"},
        alternatives=["car", "transit", "bike"],
        kernel="probit",
    )
    return hcm.ICLV(
        hcm.datasets.simulate_vehicle_survey(random_seed=1).data if data is None else data,
        latents=LATENTS,
        indicators=[*items, hcm.Binary("transit_pass", "pro_transit")],
        choice=[vehicle, mode],
        correlated=False,
        person="id",
        **common,
    )


def main() -> None:
    """Fit by MAP, and predict both choices if everybody had a degree."""
    data, truth = hcm.datasets.simulate_vehicle_survey(random_seed=1)
    fit = build(data).fit("map", random_seed=1)
    table = fit.summary()[["estimate", "sd"]].join(truth)
    print(table.filter(regex=r"^(vehicle|mode|\D+_coef)", axis=0).round(2).to_string())
    educated = data | {"people": data["people"].assign(degree=1)}
    for outcome in ("vehicle", "mode"):
        change = fit.predict(educated, outcome).mean() - fit.predict(outcome=outcome).mean()
        print(f"\nChange in the shares of {outcome}, in points:")
        print((100 * change).round(1).to_string())


if __name__ == "__main__":
    main()

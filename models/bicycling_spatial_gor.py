"""Whether people cycle more when their neighbours do.

The five models of Bhat, Astroza and Hamdi (2017), on simulated data: theirs are not public.
"""

from typing import Any

import pandas as pd

import hcm_pymc as hcm

FORMULA = "male + degree + age_35_54 + full_time + cars + children + low_income + lane_miles"
WEIGHTS = hcm.DistanceDecay(3, min_distance=0.5)
# The paper's shared skew of 0.19 leaves no trace in one survey, and its lag only a faint one.
STRONG = {"lag": 0.4, "skew": 0.95, "form": "independent"}


def build(data: pd.DataFrame, generalized: bool = True, **others: Any) -> hcm.SpatialGOR:
    """Define the model of `hcm.datasets.simulate_bicycling`, or one with parts left out."""
    thresholds = "degree + lane_miles" if generalized else None
    return hcm.SpatialGOR(
        data,
        hcm.Ordinal("cycling", FORMULA, thresholds=thresholds),
        coordinates=["x", "y"],
        **{"spatial_weights": WEIGHTS, **others},
    )


def main(persons: int = 3760) -> None:
    """Test each of the four restricted models against the whole, over the same pairs."""
    data, truth = hcm.datasets.simulate_bicycling(persons, **STRONG, random_seed=1)
    whole = build(data, skew="independent")
    aspatial = {"spatial_weights": None, "pairs": whole.pairs}
    models = {
        "SOR": build(data, generalized=False, **aspatial),
        "ASP-GOR": build(data, **aspatial),
        "SP-GOR": build(data),
        "ASSN-GOR": build(data, skew="independent", **aspatial),
        "SSN-GOR": whole,
    }
    fits = {name: x.fit("ml", random_seed=1, progressbar=False) for name, x in models.items()}
    best = fits["SSN-GOR"]
    print(best.summary()[["estimate", "sd"]].assign(simulated=truth).round(3).to_string(), "\n")

    tests = {k: hcm.likelihood_ratio_test(x, best) for k, x in fits.items() if x is not best}
    table = pd.DataFrame({name: fit.measures() for name, fit in fits.items()})
    table = pd.concat([table.loc[["loglik", "parameters", "clic"]], pd.DataFrame(tests)])
    print(table.T.to_string(float_format="{:.2f}".format, na_rep=""), "\n")
    print("A further mile of bicycle lanes changes the probability of never cycling by")
    print(best.spatial_effects().loc["lane_miles"].loc["never"].round(3).to_string())


if __name__ == "__main__":
    main()

"""How skewed attitudes change which routes cyclists take.

The skew-normal ICLV of Bhat, Dubey and Nagel (2015), on simulated data: theirs are not public.
"""

from typing import Any

import pandas as pd

import hcm_pymc as hcm

# The paper's skews are too weak for 1,000 people to tell from zero.
STRONG_SKEW = (-0.9, 0.5)


def build(data: pd.DataFrame | None = None, skew: bool = True, **common: Any) -> hcm.ICLV:
    """Define the model of `hcm.datasets.simulate_bicycle_routes`."""
    if data is None:
        data = hcm.datasets.simulate_bicycle_routes(skew=STRONG_SKEW, random_seed=1).data
    levels = [1, 2, 3, 4]
    return hcm.ICLV(
        data,
        latents={"pro_bicycle": "young + single", "safety": "female + no_degree"},
        indicators=[
            hcm.Ordinal("facilities", "pro_bicycle", levels=levels),
            hcm.Ordinal("leisure_rides", "pro_bicycle + female", levels=levels),
            hcm.Ordinal(["crash_worry", "helmet"], "safety", levels=levels),
            hcm.Continuous("enjoyment", "pro_bicycle"),
            hcm.Continuous("caution", "safety"),
        ],
        choice=hcm.Choice(
            "route",
            "time + parking + continuous + steep + traffic + fast"
            " + steep:pro_bicycle + traffic:safety + fast:safety",
            constants=False,  # the routes have no labels
            kernel="probit",
        ),
        skew=skew,
        person="id",
        **common,
    )


def main() -> None:
    """Compare the full likelihood with the pairwise one, and skewed attitudes with normal ones."""
    data, truth = hcm.datasets.simulate_bicycle_routes(skew=STRONG_SKEW, random_seed=1)
    fits = {
        "full": build(data, likelihood="full").fit("ml"),
        "pairwise": build(data, likelihood="pairwise").fit("ml"),
    }
    tables = {name: fit.summary()[["estimate", "sd"]] for name, fit in fits.items()}
    table = pd.concat({"simulated": truth.to_frame(), **tables}, axis=1)
    print(table.filter(regex="latent|route", axis=0).round(3).to_string())
    gain = fits["full"].loglik - build(data, skew=False, likelihood="full").fit("ml").loglik
    print(f"\nThe two skews raise the log-likelihood by {gain:.1f}.")


if __name__ == "__main__":
    main()

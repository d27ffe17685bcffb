"""How far a liking for cars explains mode choice in Switzerland, beyond time and cost.

Fits an ICLV to the Optima survey by MAP and by NUTS, prints the estimates, and draws a
posterior predictive check.
"""

import argparse
from pathlib import Path

import pandas as pd

import hcm_pymc as hcm


def build() -> hcm.ICLV:
    """Define one skewed attitude, measured by four Likert items, in the utility of the car."""
    return hcm.ICLV(
        hcm.datasets.load_optima(),
        latents={"car_lover": "male + high_education + age_65 + cars_2plus + season_ticket"},
        indicators=hcm.Ordinal(
            ["Mobil14", "Mobil16", "Mobil17", "Envir01"],
            "car_lover",
            levels=[1, 2, 3, 4, 5],
            missing=[-2, -1, 6],
        ),
        choice=hcm.Choice(
            "Choice",
            "cost",
            specific={"pt": "time_pt", "car": "time_car + car_lover", "slow": "distance"},
            alternatives={0: "pt", 1: "car", 2: "slow"},
            attributes={"cost": {"pt": "cost_pt", "car": "cost_car"}},
            available={"car": "car_available"},
            kernel="probit",
        ),
        skew=True,
        person="ID",
    )


def main(figure: Path = Path("optima_iclv_ppc.png")) -> None:
    """Fit, report and plot."""
    model = build()
    mode = model.fit("map", random_seed=1)
    posterior = model.fit("nuts", random_seed=1)
    print(f"\n{posterior}\n")

    fits = {"MAP": mode, "NUTS": posterior}
    both = pd.concat(
        {name: fit.summary()[["estimate", "sd"]] for name, fit in fits.items()}, axis=1
    )
    print(f"The utilities by both methods (log-likelihood at the MAP {mode.loglik:.3f})\n")
    print(both.filter(like="Choice_coef", axis=0).rename_axis(None).round(3).to_string())

    posterior.plot_ppc(random_seed=1).savefig(figure, dpi=120)
    print(f"\nThe posterior predictive check is in {figure}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=argparse.SUPPRESS, help="where to save it")
    main(**vars(parser.parse_args()))

"""A choice among alternatives that each have a latent quality, measured by three items.

The Monte Carlo design of Daziano (2015), on simulated data.
"""

from typing import Any

import pandas as pd

import hcm_pymc as hcm


def build(data: pd.DataFrame | None = None, covariance: str = "iid", **common: Any) -> hcm.ICLV:
    """Define the model of `hcm.datasets.simulate_latent_attributes`."""
    if data is None:
        data = hcm.datasets.simulate_latent_attributes(covariance=covariance, random_seed=1).data
    options = range(1, data.columns.str.startswith("w_").sum() + 1)
    return hcm.ICLV(
        data,
        latents={f"quality_{j}": f"w_{j}" for j in options},
        indicators=[hcm.Ordinal([f"{x}_{j}" for x in "abc"], f"quality_{j}") for j in options],
        choice=hcm.Choice(
            "choice",
            "x + y + z",
            specific={j: f"quality_{j}" for j in options},
            alternatives=list(options),
            constants=False,
            kernel="probit",
            covariance=covariance,
        ),
        correlated=False,
        **common,
    )


def main() -> None:
    """Fit five alternatives, and set the utilities' coefficients beside the true ones."""
    data, truth = hcm.datasets.simulate_latent_attributes(random_seed=1)
    table = build(data).fit("ml").summary()[["estimate", "sd"]].join(truth)
    print(table.filter(like="choice_coef", axis=0).round(2).to_string())


if __name__ == "__main__":
    main()

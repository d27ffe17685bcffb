"""Which attitudes hold back automated vehicles, and what ignoring their endogeneity does.

The GHDM of Asmussen, Mondal and Bhat (2020), on simulated data: theirs are not public.
"""

from typing import Any

import pandas as pd

import hcm_pymc as hcm

LATENTS = {
    "driving": "young + rich",
    "mobility": "children + young",
    "safety": "female + children",
    "tech": "graduate + young",
}
OPTIONS = ["regular", "automated", "shared"]
ENDOGENOUS = [("safety", "timing@eventually"), ("driving", "first@automated")]


def build(data: pd.DataFrame | None = None, endogenous: bool = True, **common: Any) -> hcm.GHDM:
    """Define the model of `hcm.datasets.simulate_automated_vehicles`."""
    if data is None:
        data = hcm.datasets.simulate_automated_vehicles(random_seed=1).data
    timing = hcm.Choice(
        "timing",
        specific={"eventually": "safety", "first": "safety + tech"},
        alternatives=["never", "eventually", "first"],
        kernel="probit",
    )
    rankings = [
        hcm.Ranking(
            {option: f"{name}_{option}" for option in OPTIONS},
            "cost",
            specific={"automated": "driving + tech", "shared": "mobility + safety:female"},
            attributes={"cost": {option: f"{name}_cost_{option}" for option in OPTIONS}},
            kernel="probit",
            covariance="full",
            name=name,
        )
        for name in ("first", "second")
    ]
    alike = [(f"first@{option}", f"second@{option}") for option in OPTIONS[1:]]
    return hcm.GHDM(
        data,
        latents=LATENTS,
        scores={name: f"{name}_score" for name in LATENTS},
        outcomes=[timing, *rankings],
        correlate=alike + ENDOGENOUS * endogenous,
        **common,
    )


def with_estimated_scores(data: pd.DataFrame) -> pd.DataFrame:
    """Take the paper's first step: fit the indicators alone, and score each person."""
    items = [hcm.Ordinal([f"{name}_{k}" for k in (1, 2, 3)], name) for name in LATENTS]
    scores = hcm.ICLV(data, latents=LATENTS, indicators=items).fit("ml").latent_scores()
    return data.assign(**scores.add_suffix("_score"))


def main() -> None:
    """Fit with the true attitudes, with and without endogeneity, and then in two steps."""
    data, truth = hcm.datasets.simulate_automated_vehicles(random_seed=1)
    fits = {
        "endogenous": build(data).fit("ml"),
        "exogenous": build(data, endogenous=False).fit("ml"),
        "two steps": build(with_estimated_scores(data)).fit("ml"),
    }
    tables = {name: fit.summary()[["estimate", "sd"]] for name, fit in fits.items()}
    table = pd.concat({"simulated": truth.to_frame(), **tables}, axis=1)
    print(table.filter(regex="^(timing|first|error)", axis=0).round(2).to_string())


if __name__ == "__main__":
    main()

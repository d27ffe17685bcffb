"""Whether a home's heating is graded like its neighbours', beyond what its age and size explain."""

from pathlib import Path
from typing import Any

import pandas as pd

import hcm_pymc as hcm


def build(homes: pd.DataFrame, **others: Any) -> hcm.SpatialGOR:
    """Define the model, for the homes of `hcm.datasets.load_ames`."""
    return hcm.SpatialGOR(
        homes,
        hcm.Ordinal("heating", "built + remodel + log_area + air", thresholds="built"),
        coordinates={"longitude": "Longitude", "latitude": "Latitude"},
        **others,
    )


def main(figure: Path = Path("ames_map.png")) -> None:
    """Choose the weights, test the lag, and split each effect into its direct part and the rest."""
    homes, pairs = hcm.datasets.load_ames(), hcm.Nearest(10)
    candidates = {
        "no lag": None,
        "5 nearest": hcm.Nearest(5),
        "20 nearest": hcm.Nearest(20),
        "same neighbourhood": hcm.SameZone("Neighborhood"),
        "inverse square distance": hcm.DistanceDecay(2, min_distance=0.02),
    }
    homes = homes[homes.groupby("Neighborhood")["air"].transform("size") > 1]
    fits = {
        name: build(homes, spatial_weights=x, pairs=pairs).fit(
            "ml", random_seed=1, progressbar=False
        )
        for name, x in candidates.items()
    }
    table = hcm.compare(fits)
    print(table[["loglik", "effective_parameters", "clic"]].round(1).to_string(), "\n")
    best = fits[table.index[0]]
    print(best, "\n")
    test = hcm.likelihood_ratio_test(fits["no lag"], best)
    print(f"Against no lag, the adjusted likelihood ratio is {test['statistic']:.1f}.\n")
    print(best.spatial_effects().xs("Excellent", level="on").round(3).to_string())
    best.plot_map(level="Excellent").savefig(figure, dpi=110)


if __name__ == "__main__":
    main()

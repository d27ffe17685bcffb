"""How an attitude makes travellers sensitive to time, on simulated data.

The ordinal criteria model of Gopinath (1995), with an attitude that enters both the criteria and
the utilities. The four classes are the cells of two correlated sensitivities, to time and to cost.
"""

import pandas as pd

import hcm_pymc as hcm

ITEMS, MODES = ["rushed", "punctual", "busy"], ["bus", "rail", "car"]


def build(data: pd.DataFrame | None = None) -> hcm.LatentClass:
    """Define the model of `hcm.datasets.simulate_sensitivities`."""
    if data is None:
        data = hcm.datasets.simulate_sensitivities(random_seed=1).data
    return hcm.LatentClass(
        data,
        hcm.Choice("mode", "time + cost", specific={"car": "hurry"}, alternatives=MODES),
        membership=hcm.OrdinalCriteria({"time": "hurry + income", "cost": "income"}),
        latents={"hurry": "children"},
        indicators=hcm.Ordinal(ITEMS, "hurry"),
        person="id",
    )


def main() -> None:
    """Fit, and set the estimates beside the truth."""
    data, truth = hcm.datasets.simulate_sensitivities(random_seed=1)
    fit = build(data).fit("ml", random_seed=1)
    table = fit.summary()[["estimate", "sd"]].join(truth)
    print(table.filter(regex="^(mode|membership)", axis=0).round(2).to_string())
    print(f"\n{fit.class_shares().round(2)}\n\n{fit.class_profiles('income + children').round(2)}")


if __name__ == "__main__":
    main()

"""Two larger ICLV models of the Optima survey, whose exact maxima are known.

Both treat each trip as a person, as Biogeme's examples do. The tests and benchmarks use them.
"""

from typing import Any

import hcm_pymc as hcm

_MOBILITY = ["Mobil11", "Mobil14", "Mobil16", "Mobil17"]
_ENVIRONMENT = [f"Envir0{k}" for k in range(1, 7)]
CAUSES = ["male", "high_education", "age_65", "cars_2plus", "season_ticket"]
ITEMS = {
    "optima-1": {"car_lover": _MOBILITY + _ENVIRONMENT[:3]},
    "optima-2": {"car_lover": _MOBILITY, "green": _ENVIRONMENT},
}
# The maximum log-likelihoods, by brute-force quadrature outside this library.
EXACT = {
    "probit": {"optima-1": -18291.150, "optima-2": -24690.387},
    "logit": {"optima-1": -18243.988, "optima-2": -24643.410},
}
# Those of optima-1 with skew=True, and its skew.
EXACT_SKEWED = {"probit": (-18289.257, 0.78), "logit": (-18241.767, 0.79)}


def build(
    name: str = "optima-1", kernel: str = "probit", car: str = "time_car", **common: Any
) -> hcm.ICLV:
    """Define "optima-1" (one attitude, 7 items) or "optima-2" (two attitudes, 10 items).

    `car` has the terms of the car's utility, apart from its cost and the attitudes.
    """
    return hcm.ICLV(
        hcm.datasets.load_optima(),
        latents=dict.fromkeys(ITEMS[name], " + ".join(CAUSES)),
        indicators=[
            hcm.Ordinal(items, latent, levels=[1, 2, 3, 4, 5], missing=[-2, -1, 6])
            for latent, items in ITEMS[name].items()
        ],
        choice=hcm.Choice(
            "Choice",
            "cost",
            specific={
                "pt": "time_pt",
                "car": " + ".join([car, *ITEMS[name]]),
                "slow": "distance",
            },
            alternatives={0: "pt", 1: "car", 2: "slow"},
            attributes={"cost": {"pt": "cost_pt", "car": "cost_car"}},
            available={"car": "car_available"},
            kernel=kernel,
        ),
        **common,
    )


def main() -> None:
    """Fit both by maximum likelihood, with each kernel."""
    for kernel, maxima in EXACT.items():
        for name, exact in maxima.items():
            print(build(name, kernel).fit("ml"))
            print(f"\nThe exact maximum of {name} ({kernel}) is {exact:.3f}.\n")


if __name__ == "__main__":
    main()

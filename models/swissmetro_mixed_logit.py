"""How much Swiss travellers differ in what an hour is worth to them.

A panel mixed logit of the Swissmetro survey, in willingness-to-pay space: the value of time and
the weight of cost are lognormal over persons, and each person has their own liking for each mode.
"""

from typing import Any

import numpy as np

import hcm_pymc as hcm

# Time is in hundreds of minutes, and cost in hundreds of francs.
_FRANCS_AN_HOUR = 60.0


def mode_choice(generic: str = "time + cost", **changes: Any) -> hcm.Choice:
    """Describe the choice, with Swissmetro as the base."""
    return hcm.Choice(
        "CHOICE",
        generic,
        alternatives={2: "sm", 1: "train", 3: "car"},
        available={"train": "TRAIN_AV", "sm": "SM_AV", "car": "CAR_AV"},
        **changes,
    )


def build(**common: Any) -> hcm.ChoiceModel:
    """Define the model. Everybody would pay to save an hour."""
    tastes = {"time": "lognormal", "cost": "-lognormal", "Intercept": "normal"}
    choice = mode_choice(wtp="cost", random=tastes)
    return hcm.ChoiceModel(hcm.datasets.load_swissmetro(), choice, person="ID", **common)


def main() -> None:
    """Fit by maximum likelihood, and compare with the plain logit."""
    plain = hcm.ChoiceModel(hcm.datasets.load_swissmetro(), mode_choice(wtp="cost"), person="ID")
    first = plain.fit("ml", se="robust", progressbar=False)
    fit = build().fit("ml", se="robust", progressbar=False)
    print(fit)

    one = _FRANCS_AN_HOUR * first.params["CHOICE_wtp[time]"]
    mean, sd = fit.params[["CHOICE_wtp[time]", "CHOICE_random_sd[time]"]]
    low, median, high = _FRANCS_AN_HOUR * np.exp(mean + sd * np.array([-1.2816, 0, 1.2816]))
    print(
        f"\nThe plain logit (log-likelihood {first.loglik:.1f}) values an hour at {one:.0f} francs."
        f"\nThe mixed logit puts the median at {median:.0f}, with a tenth of travellers below "
        f"{low:.0f} and a tenth above {high:.0f}."
    )


if __name__ == "__main__":
    main()

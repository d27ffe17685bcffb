"""Who weighs time against cost when offered the Swissmetro, and who follows a simple rule.

First asks how many classes of tastes the survey supports. Then names four ways of deciding, and
shows who takes which.
"""

import hcm_pymc as hcm

CHOICE = hcm.Choice(
    "CHOICE",
    "time + cost",
    alternatives={2: "sm", 1: "train", 3: "car"},
    available={"train": "TRAIN_AV", "sm": "SM_AV", "car": "CAR_AV"},
)


def build() -> hcm.LatentClass:
    """Define two classes that maximise utility and two that do not."""
    return hcm.LatentClass(
        hcm.datasets.load_swissmetro(),
        CHOICE,
        classes={
            "traders": hcm.Utility(),
            "unhurried": hcm.Utility(ignore=["time"]),
            "cheapest": hcm.Lexicographic("cost"),
            "drivers": hcm.Captive("car"),
        },
        shared=["Intercept", "cost"],
        membership="FIRST + MALE",
        person="ID",
    )


def main(starts: int | None = None) -> None:
    """Compare numbers of classes, and then describe the named ones."""
    tasks = hcm.datasets.load_swissmetro()
    models = (hcm.LatentClass(tasks, CHOICE, classes=k, person="ID") for k in (1, 2, 3))
    fits = [model.fit("map", starts=starts, random_seed=1) for model in models]
    print(hcm.compare_classes(fits).round(2).to_string())

    fit = build().fit("map", starts=starts, random_seed=1)
    print(f"\n{fit}\n\n{fit.class_shares().round(3)}\n")
    print(fit.class_profiles("FIRST + MALE + GA").round(2))
    print(f"\nEntropy: {fit.entropy():.2f}")


if __name__ == "__main__":
    main()

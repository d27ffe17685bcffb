"""How time and memory grow with the people, and what the calls after a fit cost.

``python -m benchmarks.scale`` prints those tables of docs/benchmarks.md. Arguments choose among the
parts "growth", "million", "after" and "wide". Each case has a process of its own.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from benchmarks.timing import print_table, run_process
from hcm_pymc import datasets
from models import automated_vehicle_ghdm, bicycling_spatial_gor, optima_reference
from models.sensitivity_classes import ITEMS, MODES

QUIET = {"random_seed": 1, "progressbar": False}


def _travellers(builder: str, persons: int) -> Any:
    data = datasets.simulate_sensitivities(persons, 10, random_seed=0).data
    choice = partial(hcm.Choice, "mode", "time + cost", alternatives=MODES)
    if builder == "ICLV":
        attitude = {"latents": {"hurry": "children"}, "indicators": hcm.Ordinal(ITEMS, "hurry")}
        return partial(
            hcm.ICLV, data, choice=choice(specific={"car": "hurry"}), person="id", **attitude
        )
    if builder == "LatentClass":
        return partial(hcm.LatentClass, data, choice(), classes=2, membership="income", person="id")
    return partial(hcm.ChoiceModel, data, choice(random={"time": "normal"}), person="id")


def _definer(builder: str, persons: int) -> Callable[[], Any]:
    """Simulate a survey, and give the function that defines its model."""
    if builder == "GHDM":
        data = datasets.simulate_automated_vehicles(persons, random_seed=0).data
        return partial(automated_vehicle_ghdm.build, data)
    if builder == "SpatialGOR":
        data = datasets.simulate_bicycling(persons, form=None, neighbours=10, random_seed=0).data
        return partial(bicycling_spatial_gor.build, data, spatial_weights=hcm.Nearest(10))
    return _travellers(builder, persons)


def _fit(builder: str, persons: str) -> dict[str, Any]:
    """Time a model from its definition to its standard errors, after a rehearsal on few people."""
    options = QUIET | {"starts": 4 if builder == "LatentClass" else None}
    _definer(builder, 400)().fit("map", **options)
    define, start = _definer(builder, int(persons)), time.perf_counter()
    converged = define().fit("ml", **options).converged
    return {"fit": time.perf_counter() - start, "converged": converged}


def _calls(fit: hcm.Fit, data: pd.DataFrame, variable: str, column: str) -> dict[str, float]:
    dearer, path = data.assign(**{column: 1.5 * data[column]}), "fit.nc"
    calls = {
        "predict": fit.predict,
        "predict(history=)": partial(fit.predict, history=True),
        "shares": fit.shares,
        "scenario": partial(fit.scenario, dearer),
        "treatment_effects": partial(fit.treatment_effects, "male"),
        "elasticities": partial(fit.elasticities, "cost"),
        "marginal_effects": partial(fit.marginal_effects, variable),
        "wtp": partial(fit.wtp, variable, "cost"),
        "consumer_surplus": partial(fit.consumer_surplus, dearer, "cost"),
        "latent_scores": fit.latent_scores,
        "individual_tastes": fit.individual_tastes,
        "check": fit.check,
        "plot_ppc": fit.plot_ppc,
        "measures": fit.measures,
        "score": partial(fit.score, data),
        "cross_validate": partial(fit.cross_validate, progressbar=False),
        "compare": partial(hcm.compare, {"a": fit, "b": fit}),
        "save": partial(fit.save, path),
        "load": partial(hcm.load, path),
    }
    seconds = {}
    for name, call in calls.items():
        start = time.perf_counter()
        call()
        seconds[name] = time.perf_counter() - start
    return seconds


def _after(name: str) -> dict[str, Any]:
    model = optima_reference.build(name, "logit")
    model.fit("map", **QUIET)
    start = time.perf_counter()
    fit = model.fit("nuts", **QUIET)
    return {
        "nuts": time.perf_counter() - start,
        "calls": _calls(fit, datasets.load_optima(), "time_car", "cost_car"),
    }


def _wide() -> dict[str, Any]:
    """Make every call on 10,000 tasks of 10 alternatives."""
    rng, who = np.random.default_rng(0), np.repeat(np.arange(2000), 5)
    male, green = rng.integers(0, 2, 2000), rng.standard_normal(2000)
    data = pd.DataFrame({"id": who, "male": male[who]})
    for item in "abc":
        data[item] = np.searchsorted([-1, 0, 1], rng.normal(green + male))[who]
    cost, duration = rng.uniform(1, 3, (2, 10, len(who)))
    data = data.assign(
        **{f"{k}_{j}": x[j] for k, x in (("cost", cost), ("time", duration)) for j in range(10)}
    )
    data["mode"] = rng.gumbel(np.eye(10)[:, [1]] * (green + male)[who] - cost - duration).argmax(
        axis=0
    )
    choice = hcm.Choice("mode", "cost + time", specific={1: "green"})
    model = hcm.ICLV(
        data,
        latents={"green": "male"},
        indicators=hcm.Ordinal([*"abc"], "green"),
        choice=choice,
        person="id",
    )
    return {"calls": _calls(model.fit("advi", **QUIET), data, "time_1", "cost_1")}


def growth(folder: str) -> None:
    """Compare each builder on some people and on ten times as many."""
    rows = []
    for builder, persons in {
        "ChoiceModel": 2000,
        "ICLV": 2000,
        "LatentClass": 2000,
        "GHDM": 1000,
        "SpatialGOR": 3760,
    }.items():
        sizes = (persons, 10 * persons) * 3  # by turns, and the quickest of each counts
        runs = [run_process(folder, "scale", "fit", builder, str(n)) for n in sizes]
        small, large = (min(runs[k::2], key=lambda x: x["fit"]) for k in (0, 1))
        assert small["converged"] and large["converged"]
        ratios = (f"{large[x] / small[x]:.1f}" for x in ("fit", "gigabytes"))
        rows.append(
            [
                builder,
                f"{persons:,}",
                f"{small['fit']:.1f} s",
                f"{large['fit']:.1f} s",
                f"{large['gigabytes']:.2f} GB",
                *ratios,
            ]
        )
    print_table(
        [
            "Builder",
            "Persons",
            "Fit",
            "With 10 times as many",
            "Its peak",
            "Ratio of times",
            "Of peaks",
        ],
        rows,
    )


def million(folder: str) -> None:
    """Fit an ICLV of 100,000 people with ten tasks each."""
    run = run_process(folder, "scale", "fit", "ICLV", "100000")
    row = ["1,000,000", f"{run['fit']:.0f} s", f"{run['gigabytes']:.2f} GB", run["converged"]]
    print_table(["Tasks", "Fit", "Peak", "Converged"], [row])


def after(folder: str) -> None:
    """Time each call as a share of the NUTS fit."""
    runs = {name: run_process(folder, "scale", "calls", name) for name in optima_reference.ITEMS}
    rows = [
        [f"`{k}`", *(f"{x['calls'][k] / x['nuts']:.2f}" for x in runs.values())]
        for k in runs["optima-1"]["calls"]
    ]
    print_table(
        ["Call", *runs], [["NUTS itself", *(f"{x['nuts']:.0f} s" for x in runs.values())], *rows]
    )


def wide(folder: str) -> None:
    """Give the peak memory of all the calls on a large choice set."""
    run = run_process(folder, "scale", "many")
    slowest = max(run["calls"], key=run["calls"].get)
    print_table(
        ["Peak", "Slowest call"],
        [[f"{run['gigabytes']:.2f} GB", f"{slowest}, {run['calls'][slowest]:.0f} s"]],
    )


PARTS = {"growth": growth, "million": million, "after": after, "wide": wide}

if __name__ == "__main__":
    if set(sys.argv[1:]) <= set(PARTS):
        with tempfile.TemporaryDirectory() as scratch:
            for part in sys.argv[1:] or PARTS:
                PARTS[part](scratch)
    else:
        cases: Any = {"fit": _fit, "calls": _after, "many": _wide}
        print(json.dumps(cases[sys.argv[1]](*sys.argv[2:])))

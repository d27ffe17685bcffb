"""Fit many simulated surveys by maximum likelihood, and compare the estimates with the truth.

``python -m benchmarks.recovery`` prints the tables of docs/recovery.md. Each fit is appended to a
file, from which a run that was interrupted goes on.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import hcm_pymc as hcm
from benchmarks import normality, three_indicators
from benchmarks.timing import best_times, on_threads, print_table
from hcm_pymc.core.standardized.parameters import standardize
from hcm_pymc.core.symmetry import orient
from hcm_pymc.datasets import (
    simulate_automated_vehicles,
    simulate_bicycle_routes,
    simulate_bicycling,
    simulate_latent_attributes,
)
from hcm_pymc.kernels.threads import available_cores, use_threads
from models import automated_vehicle_ghdm as vehicles
from models import bicycle_route_skew_iclv as routes
from models import bicycling_spatial_gor as bicycling
from models import latent_attributes

LIKELIHOODS = ("full", "pairwise")
THREE_INDICATORS, NORMALITY = "routes, three indicators", "normality"


class Study(NamedTuple):
    """How to simulate a survey, how to define its model, and by which likelihoods to fit it."""

    simulate: Callable[..., Any]
    build: Callable[..., Any]
    likelihoods: tuple[str, ...] = LIKELIHOODS


def _spatial(lag: float, form: str | None) -> Study:
    return Study(
        partial(simulate_bicycling, lag=lag, skew=0.9, form=form, neighbours=10),
        partial(bicycling.build, spatial_weights=hcm.Nearest(10), skew=form),
        ("pairwise",),
    )


SPATIAL = {
    f"lag {lag}{', skew 0.9' * bool(form)}": _spatial(lag, form)
    for form in (None, "independent")
    for lag in (0.15, 0.6)
}

STUDIES = {
    "routes, the paper's skew": Study(simulate_bicycle_routes, routes.build),
    "routes, skew 0.9": Study(
        partial(simulate_bicycle_routes, skew=routes.STRONG_SKEW), routes.build
    ),
    THREE_INDICATORS: Study(three_indicators.simulate, three_indicators.build, ("full",)),
    "5 alternatives": Study(partial(simulate_latent_attributes, 500, 5), latent_attributes.build),
    "10 alternatives": Study(partial(simulate_latent_attributes, 500, 10), latent_attributes.build),
    "automated vehicles": Study(simulate_automated_vehicles, vehicles.build),
    "the same, ignoring endogeneity": Study(
        simulate_automated_vehicles, partial(vehicles.build, endogenous=False)
    ),
    **SPATIAL,
}


def replicate(job: tuple[str, int, str]) -> dict[str, Any]:
    """Fit one survey by one likelihood, on one thread. Skewed latents are standardised."""
    name, seed, likelihood = job
    data, truth = STUDIES[name].simulate(random_seed=seed)
    start = time.perf_counter()
    with use_threads(1), threadpool_limits(1), warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        model = STUDIES[name].build(data, likelihood=likelihood)
        fit = model.fit("ml", random_seed=seed, progressbar=False)
    table = fit.summary()
    if model.core.structure.skew:
        table = fit.summary(standardized=True)
        point = orient(model.core, model.core.read(truth), use_priors=False)
        labels, (values,), _ = standardize(model.core, point[None])
        truth = pd.Series(values, labels)
    return {
        "job": job,
        "seconds": time.perf_counter() - start,
        "converged": fit.converged,
        "warnings": [str(x.message) for x in heard],
        "table": table.assign(truth=truth).reset_index().to_dict("list"),
    }


def run(counts: dict[str, int], store: Path, cores: int) -> pd.DataFrame:
    """Fit `counts` surveys of each study, and give a row for each parameter of each fit."""
    lines = store.read_text().splitlines() if store.exists() else []
    done = {tuple(fit["job"]): fit for fit in map(json.loads, lines)}
    jobs = [
        (x, seed, y)
        for seed in range(max(counts.values()))
        for x in counts
        if seed < counts[x]
        for y in STUDIES[x].likelihoods
    ]
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        for fit in pool.imap_unordered(replicate, [x for x in jobs if x not in done]):
            done[fit["job"]] = fit
            with store.open("a") as file:
                print(json.dumps(fit), file=file)
    tables = {x: pd.DataFrame(done[x]["table"]).assign(ok=done[x]["converged"]) for x in jobs}
    return pd.concat(tables, names=["study", "seed", "likelihood", "row"]).reset_index()


def _rows(fits: pd.DataFrame) -> Iterator[list[str]]:
    """Summarise one study. A parameter without an interval counts as missed."""
    fits = fits.assign(
        error=fits["estimate"] - fits["truth"],
        covered=fits["truth"].between(fits["2.5%"], fits["97.5%"]),
    )
    errors = fits.groupby(["likelihood", "label"])["error"]
    bias, variance = (errors.mean() / errors.std()).abs(), errors.var()
    for likelihood, own in fits.groupby("likelihood"):
        coverage, tastes = (
            own.groupby("label")["covered"].mean(),
            "^(?:route|choice|timing|first|second)_coef",
        )
        efficiency = variance["full"] / variance[likelihood]
        yield [
            str(likelihood),
            f"{own.groupby('seed')['ok'].all().sum()} of {own['seed'].nunique()}",
            f"{bias[likelihood].mean():.2f}",
            f"{bias[likelihood].max():.2f}",
            f"{coverage.mean():.1%}",
            f"{coverage.filter(regex=tastes).mean():.1%}",
            f"{coverage.min():.0%}",
            f"{efficiency.median():.2f}",
            f"{efficiency.filter(regex=tastes).median():.2f}",
        ]


def _spatial_rows(fits: pd.DataFrame) -> Iterator[list[str]]:
    """Summarise one spatial study under each way to measure the variance of the score."""
    errors = (fits["estimate"] - fits["truth"]).groupby(fits["label"])
    bias, widening = (errors.mean() / errors.std()).abs(), fits["robust_sd"] / fits["sd"]
    for name, factor in (("simulation", 1.0), ("windows", widening)):
        ends = (fits["estimate"] + factor * (fits[x] - fits["estimate"]) for x in ("2.5%", "97.5%"))
        coverage = fits["truth"].between(*ends).groupby(fits["label"]).mean()
        yield [
            name,
            f"{fits.groupby('seed')['ok'].all().sum()} of {fits['seed'].nunique()}",
            f"{bias.mean():.2f}",
            f"{bias.max():.2f}",
            f"{coverage.mean():.1%}",
            f"{coverage['spatial_lag']:.1%}",
            f"{coverage.min():.1%}",
            f"{coverage.max():.1%}",
        ]


def report(fits: pd.DataFrame) -> None:
    """Print bias in sds of the estimates, coverage, and efficiency as a ratio of variances."""
    shared, is_spatial = (
        ["Converged", "Mean bias", "Largest", "Coverage"],
        fits["study"].isin(SPATIAL),
    )
    for own, rows, header in (
        (
            fits[~is_spatial],
            _rows,
            ["Likelihood", *shared, "Of tastes", "Lowest", "Efficiency", "Of tastes"],
        ),
        (fits[is_spatial], _spatial_rows, ["godambe=", *shared, "Of the lag", "Lowest", "Highest"]),
    ):
        if studies := list(own.groupby("study", sort=False)):
            print_table(["Design", *header], ([k, *row] for k, x in studies for row in rows(x)))


def least_covered(fits: pd.DataFrame) -> None:
    """Print the coverage of the five parameters that are covered least, and of the skewness."""
    covered = fits["truth"].between(fits["2.5%"], fits["97.5%"])
    coverage = covered.groupby(fits["label"]).mean().sort_values()
    shown = {**coverage.head(5), **coverage.filter(regex="latent_skewness|latent_corr")}
    print_table(["Parameter", "Coverage"], ([f"`{k}`", f"{x:.1%}"] for k, x in shown.items()))


def costs() -> None:
    """Time gradients of the route design at several sizes, and whole fits in gradients."""

    def gradient(likelihood: str, **size: int) -> Callable[[], Any]:
        data, truth = simulate_bicycle_routes(**size, random_seed=0)
        core = routes.build(data, likelihood=likelihood).core
        return on_threads(1, partial(core.likelihood.with_gradient, core.read(truth)))

    def fitting(likelihood: str, name: str, seed: int) -> Callable[[], Any]:
        model = routes.build(STUDIES[name].simulate(random_seed=seed).data, likelihood=likelihood)
        return on_threads(1, partial(model.fit, "ml", progressbar=False))

    rows = []
    for likelihood in LIKELIHOODS:
        sizes = [{}, {"persons": 10_000}, *[{"tasks": 40}] * (likelihood == "full")]
        base, *larger = best_times([gradient(likelihood, **size) for size in sizes], 4.0)
        ratios = [f"{x / base:.1f}" for x in larger] + [""] * (3 - len(sizes))
        fits = [fitting(likelihood, name, seed) for name in list(STUDIES)[:2] for seed in range(3)]
        each = np.array([np.divide(*best_times([x, gradient(likelihood)], 0.1)) for x in fits])
        spread = f"{np.median(each):.0f} ({each.min():.0f} to {each.max():.0f})"
        rows.append([likelihood, f"{1e3 * base:.1f} ms", *ratios, spread])
    header = ["Likelihood", "Gradient", "10 times the people", "10 times the tasks"]
    print_table([*header, "A fit, in gradients"], rows)


def main() -> None:
    """Run the studies, and then the timings with nothing beside them."""
    parser = argparse.ArgumentParser(description=__doc__)
    usual = "by default 100, and 400 for the routes with three indicators; 0 runs the timings alone"
    parser.add_argument("--replications", type=int, help=usual)
    every = [*STUDIES, NORMALITY]
    parser.add_argument("--studies", nargs="+", choices=every, default=every)
    parser.add_argument("--store", type=Path, default=Path("recovery.jsonl"))
    parser.add_argument("--cores", type=int, default=available_cores())
    arguments = parser.parse_args()
    names = [x for x in arguments.studies if x in STUDIES]
    # The least coverage of 48 parameters is too noisy with 100 surveys.
    counts = {x: arguments.replications or (400 if x == THREE_INDICATORS else 100) for x in names}
    if arguments.replications != 0 and names:
        report(fits := run(counts, arguments.store, arguments.cores))
        if THREE_INDICATORS in names:
            least_covered(fits[fits["study"] == THREE_INDICATORS])
    if arguments.replications != 0 and NORMALITY in arguments.studies:
        surveys = max(arguments.replications or 0, 400)
        normality.study(surveys, arguments.store.with_name("normality.jsonl"), arguments.cores)
    if set(names) - {*SPATIAL, THREE_INDICATORS}:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hcm.HCMWarning)
            costs()


if __name__ == "__main__":
    main()

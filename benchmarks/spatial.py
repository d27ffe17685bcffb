"""The costs of the spatial model, and the error of its pair probabilities under independent skew.

``python -m benchmarks.spatial`` prints the tables of docs/spatial.md.
"""

import itertools
import json
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

import hcm_pymc as hcm
from benchmarks.timing import best_times, print_table, run_process
from hcm_pymc.datasets import simulate_bicycling
from models.bicycling_spatial_gor import build


def sparse_fit(persons: int, form: str | None) -> None:
    """Time a model with ten neighbours, from definition to fit, once the kernels are loaded."""
    for size in (500, persons):
        data = simulate_bicycling(size, skew=0.9, form=form, neighbours=10, random_seed=0).data
        start = time.perf_counter()
        fit = build(data, spatial_weights=hcm.Nearest(10), skew=form).fit("ml", progressbar=False)
    print(json.dumps({"fit": time.perf_counter() - start, "converged": fit.converged}))


def growth() -> None:
    """Compare 3,760 units with ten times as many, each in a process of its own."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for form in ("", "independent"):
            small, large = (run_process(folder, "spatial", str(n), form) for n in (3760, 37600))
            assert small["converged"] and large["converged"]
            times = [f"{x['fit']:.1f} s" for x in (small, large)]
            ratio, memory = f"{large['fit'] / small['fit']:.1f}", f"{large['gigabytes']:.2f} GB"
            rows.append([form or "none", *times, ratio, memory])
    print_table(["Skew", "3,760 units", "37,600 units", "Ratio", "Peak memory"], rows)


def dense() -> None:
    """Time the paper's design in inversions of I - lag W."""
    data, rows, controller = simulate_bicycling(random_seed=0).data, [], ThreadpoolController()
    matrix = np.eye(len(data)) - 0.152 * build(data).spatial_weights.toarray()
    for form, band in ((None, None), ("shared", None), ("independent", None), (None, 7.5)):
        start = time.perf_counter()
        model = build(data, skew=form, pairs=band)
        fit = model.fit("ml", progressbar=False)
        seconds, lags = time.perf_counter() - start, itertools.count()

        def gradient(point: np.ndarray, model: hcm.SpatialGOR = model, lags: object = lags) -> None:
            moved = point + 1e-9 * next(lags)  # a new lag each time, so that nothing is reused
            with controller.limit(limits=1, user_api="blas"):  # as within a fit
                model.core.likelihood.with_gradient(moved)

        # Not by turns: the threads of an inversion spin on, and would slow the next gradient.
        (one,) = best_times([partial(gradient, fit.params.to_numpy())], 2.0)
        (inversion,) = best_times([partial(np.linalg.inv, matrix)], 6.0)
        costs = [f"{seconds / inversion:.1f}", f"1/{inversion / one:.0f}", f"{inversion:.1f} s"]
        rows.append([form or "none", f"{len(model.pairs):,}", *costs])
    print_table(["Skew", "Pairs", "Fit, in inversions", "Gradient", "Inversion"], rows)


def approximation(draws: int = 4_000_000) -> None:
    """Compare the nine probabilities of a pair of neighbours with simulated frequencies."""
    rng, rows = np.random.default_rng(0), []
    data = pd.DataFrame(rng.random((40, 2)), columns=["x", "y"]).assign(level=np.arange(40) % 3)
    for k, lag, skew in itertools.product((4, 10), (0.15, 0.6), (0.7, 0.95)):
        define = partial(
            hcm.SpatialGOR,
            outcome=hcm.Ordinal("level", levels=[0, 1, 2]),
            coordinates=["x", "y"],
            spatial_weights=hcm.Nearest(k),
            skew="independent",
        )
        weights = define(data).spatial_weights.toarray()
        pair = [0, int(weights[0].argmax())]
        multiplier = np.linalg.inv(np.eye(40) - lag * weights)[pair]
        parts = (rng.standard_normal((2, 40, draws // 40)) for _ in range(40))
        errors = (multiplier @ (skew * np.abs(a) + np.sqrt(1 - skew**2) * b) for a, b in parts)
        propensities = np.hstack(list(errors))
        cuts = np.quantile(propensities, [0.4, 0.85])
        counts = np.bincount([3, 1] @ np.searchsorted(cuts, propensities), minlength=9)
        values = {
            "spatial_lag": lag,
            "error_skew": skew,
            "level_cut[1]": cuts[0],
            "level_cut[2]": cuts[1],
        }
        model, logs = define(data, pairs=[pair]), []
        for cell in itertools.product(range(3), repeat=2):
            answers = np.full(40, np.nan)
            answers[pair] = cell
            asked = model.core.likelihood_of(model.core.answered_with({"level": answers}))
            logs.append(asked.by_person(model.core.read(values)).sum())
        gaps = np.exp(logs) - counts / draws
        rows.append([k, lag, skew, f"{np.abs(gaps).mean():.4f}", f"{np.abs(gaps).max():.4f}"])
    print_table(["Neighbours", "Lag", "Skew", "Mean error", "Largest"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        sparse_fit(int(sys.argv[1]), sys.argv[2] or None)
    else:
        approximation()
        dense()
        growth()

"""Measure how often the test of normality rejects surveys whose latents are normal.

``python -m benchmarks.normality`` prints the table, and `benchmarks.recovery` calls `study`. Each
survey is appended to a file, from which a run that was interrupted goes on.
"""

import argparse
import json
import multiprocessing
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

import hcm_pymc as hcm
from benchmarks.timing import print_table
from hcm_pymc.kernels.threads import available_cores, use_threads

PERSONS, SURVEYS, LATENTS = 500, 400, (1, 2, 3)
CORRELATION = 0.3  # of the latents' errors
# The sds of the errors of each latent's three indicators, whose loadings are 1.
ERROR_SDS = [(0.6, 0.8, 1.0), (0.8, 0.8, 0.8), (0.7, 1.0, 1.2)]


def simulate(latents: int, seed: int) -> pd.DataFrame:
    """Draw normal attitudes, three scores for each, and a purchase that depends on them all."""
    rng = np.random.default_rng([latents, seed])
    age, price = rng.standard_normal((2, PERSONS))
    correlations = np.where(np.eye(latents), 1.0, CORRELATION)
    errors = np.linalg.cholesky(correlations) @ rng.standard_normal((latents, PERSONS))
    attitudes = 0.4 * age + errors
    scores = {
        f"score{a}{k}": rng.normal(attitude, sd)
        for a, attitude in enumerate(attitudes)
        for k, sd in enumerate(ERROR_SDS[a])
    }
    utility = rng.normal(np.array([0.5, -0.4, 0.3])[:latents] @ attitudes - 0.7 * price)
    return pd.DataFrame({"age": age, "price": price, "buys": (utility > 0).astype(int), **scores})


def build(data: pd.DataFrame, latents: int, skew: bool) -> hcm.ICLV:
    """Define the model of such a survey, with normal or skew-normal attitudes."""
    names = [f"attitude{a}" for a in range(latents)]
    return hcm.ICLV(
        data,
        latents=dict.fromkeys(names, "age"),
        indicators=[
            hcm.Continuous([f"score{a}{k}" for k in range(3)], x) for a, x in enumerate(names)
        ],
        choice=hcm.Binary("buys", " + ".join(["price", *names]), link="probit"),
        skew=skew,
    )


def replicate(job: tuple[int, int]) -> dict[str, Any]:
    """Test one survey, on one thread."""
    latents, seed = job
    data = simulate(latents, seed)
    with use_threads(1), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.HCMWarning)
        # Few draws, since no interval is needed.
        fits = [
            build(data, latents, skew).fit("ml", draws=2, random_seed=seed, progressbar=False)
            for skew in (False, True)
        ]
        test = hcm.likelihood_ratio_test(*fits)
    return {"latents": latents, "seed": seed, **test}


def run(surveys: int, store: Path, processes: int | None = None) -> pd.DataFrame:
    """Give a row for each survey. None is left out, whether or not its fits have converged."""
    lines = store.read_text().splitlines() if store.exists() else []
    done = {(row["latents"], row["seed"]): row for row in map(json.loads, lines)}
    jobs = [(latents, seed) for seed in range(surveys) for latents in LATENTS]
    with multiprocessing.get_context("spawn").Pool(processes or available_cores()) as pool:
        for row in pool.imap_unordered(replicate, [x for x in jobs if x not in done]):
            done[row["latents"], row["seed"]] = row
            with store.open("a") as file:
                print(json.dumps(row), file=file)
    return pd.DataFrame([done[x] for x in jobs])


def study(surveys: int, store: Path, processes: int | None = None) -> None:
    """Print the shares of the surveys that the test rejects, and that a chi-square would."""
    rows = [
        [
            latents,
            len(own),
            *(f"{(own['p_value'] < level).mean():.1%}" for level in (0.1, 0.05, 0.01)),
            f"{(chi2.sf(own['statistic'], own['df']) < 0.05).mean():.1%}",
        ]
        for latents, own in run(surveys, store, processes).groupby("latents")
    ]
    header = ["Latents", "Surveys", "Rejected at 10%", "At 5%", "At 1%"]
    print_table([*header, "By a chi-square, at 5%"], rows)


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=SURVEYS)
    parser.add_argument("--store", type=Path, default=Path("normality.jsonl"))
    parser.add_argument("--processes", type=int)
    study(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()

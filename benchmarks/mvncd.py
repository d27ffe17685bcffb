"""Accuracy and speed of each method for normal rectangles, beside pybhatlib and SciPy.

Run ``python -m benchmarks.mvncd`` from the root with nothing else running, after
``pip install ".[bench]"``. HCM_REFERENCE_DATA adds the stored cases to the fresh ones.
"""

import re
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import numba
import numpy as np
from pybhatlib import gradmvn
from scipy import stats as scipy_stats
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from benchmarks import cases, oracle
from benchmarks.timing import best_times, on_threads, print_table
from hcm_pymc import stats
from hcm_pymc.kernels.mvncd import ep, methods

METHODS = ("auto", "macml", "me", "ovus", "qmc")
BATCH, FRESH = 2000, 96


def _scipy(lower: Any, upper: Any, cov: Any) -> float:
    normal = scipy_stats.multivariate_normal(cov=cov, seed=0)
    return float(normal.cdf(upper, lower_limit=lower))


def _pybhatlib(method: str, lower: Any, upper: Any, cov: Any) -> float:
    if np.isfinite(lower).any():  # it would need 2**d calls, and their errors do not cancel
        return np.nan
    return float(gradmvn.mvncd(upper, cov, method=method))


def accuracy(title: str, families: dict[str, tuple[Any, ...]]) -> None:
    """Print the mean absolute error in log-probability."""
    peers = {f"pybhatlib {x}": partial(_pybhatlib, x) for x in ("me", "ovus", "tvbs")}
    rows = [
        [f'"{method}"']
        + [
            f"{np.abs(stats.mvn_logcdf(upper, cov, lower, method=method) - logp).mean():.1e}"
            for lower, upper, cov, logp in families.values()
        ]
        for method in METHODS
    ]
    for name, peer in (peers | {"SciPy": _scipy}).items():
        errors = [
            np.mean([abs(np.log(peer(*case[:3])) - case[3]) for case in zip(*batch, strict=True)])
            for batch in families.values()
        ]
        rows.append([name, *("" if np.isnan(error) else f"{error:.1e}" for error in errors)])
    print_table([title, *families], rows)


def fresh_families() -> dict[str, tuple[Any, ...]]:
    """Draw new cases, with references from 262,144 Sobol points."""
    families, errors = {}, []
    for family in cases.FAMILIES:
        lower, upper, cov = cases.fresh(family, FRESH, seed=2026)
        logp, error = stats.mvn_logcdf_and_error(upper, cov, lower, points=2**18, random_seed=1)
        families[family] = (lower, upper, cov, logp)
        errors.append(error.mean())
    print(f"The references of the fresh cases have a mean error of at most {max(errors):.0e}.\n")
    return families


def exactness() -> None:
    """Print the largest errors of "exact" against adaptive quadrature."""
    rows = []
    for d, count in ((1, 500), (2, 1000), (3, 100)):
        lower, upper, cov = oracle.small_cases(d, count, seed=2026)
        found = stats.mvn_logcdf(upper, cov, lower, method="exact")
        logp = np.array([oracle.log_rectangle(*x) for x in zip(lower, upper, cov, strict=True)])
        gaps = np.abs(np.exp(found) - np.exp(logp)).max(), np.abs(found - logp).max()
        rows.append([d, count, f"{logp.min():.0f}", *(f"{gap:.0e}" for gap in gaps)])
    print_table(["Dimensions", "Cases", "Least log P", "Error in P", "Error in log P"], rows)


def high_correlations() -> None:
    """Print the error of "ep" on orthants of equal correlations, which are one-factor integrals."""
    z, rows, correlations = np.linspace(-10, 10, 200_001), [], (0.5, 0.8, 0.95, 0.999)
    for d in (4, 9, 20):
        errors = []
        for r in correlations:
            truth = np.trapezoid(scipy_stats.norm.pdf(z) * ndtr(z * np.sqrt(r / (1 - r))) ** d, z)
            errors.append(stats.mvn_logcdf(np.zeros(d), r + (1 - r) * np.eye(d)) - np.log(truth))
        rows.append([f"{d} dimensions", *(f"{error:.1e}" for error in errors)])
    print_table(['Error of "ep" at correlations of', *map(str, correlations)], rows)


def gradients() -> None:
    """Print the largest gap between a gradient and central differences, relative to its length."""
    rng, rows = np.random.default_rng(0), []
    for method in ("exact", *METHODS):
        batches = [cases.fresh(family, 48) for family in cases.FAMILIES] * (method != "exact")
        worst = 0.0
        for lower, upper, cov in [*batches, cases.fresh("ranking-3", 48)]:
            point = (upper, cov, lower)
            moves = [rng.standard_normal(x.shape) for x in point]
            _, *slopes = stats.mvn_logcdf_and_grad(*point, method=method)
            ahead, behind = (
                stats.mvn_logcdf(
                    *(x + h * v for x, v in zip(point, moves, strict=True)), method=method
                )
                for h in (1e-7, -1e-7)
            )
            slope, move = (np.hstack([x.reshape(48, -1) for x in xs]) for xs in (slopes, moves))
            gaps = np.abs((ahead - behind) / 2e-7 - np.sum(slope * move, axis=1))
            worst = max(worst, np.max(gaps / np.linalg.norm(slope, axis=1)))
        rows.append([f'"{method}"', f"{worst:.0e}"])
    print_table(["Method", "Gradient against finite differences"], rows)


def _one_by_one(function: Callable[..., Any], *batches: Any) -> None:
    for problem in zip(*batches, strict=True):
        function(*problem)


def _contenders(family: str) -> dict[str, tuple[Callable[[], Any], int]]:
    """Give each method and peer as a call, with the number of problems that it solves."""
    lower, upper, cov = cases.fresh(family, BATCH)
    calls = {}
    for method in METHODS:
        n = 64 if method == "qmc" else BATCH
        call = partial(stats.mvn_logcdf_and_grad, upper[:n], cov[:n], lower[:n], method=method)
        calls[f'"{method}"'] = on_threads(1, call), n
        if method == "auto":
            calls["two threads"] = on_threads(2, call), n
    peers = {"me": gradmvn.mvncd_grad_me_analytic, "ovus": gradmvn.mvncd_grad_ovus_analytic}
    for name, peer in peers.items() if not np.isfinite(lower).any() else ():
        calls[f"pybhatlib {name}"] = partial(_one_by_one, peer, upper, cov), BATCH
    calls["SciPy, value only"] = partial(_one_by_one, _scipy, lower[:8], upper[:8], cov[:8]), 8
    return calls


def speed() -> None:
    """Print the time of a value with its gradient on one thread, and what a second thread gains."""
    families = ("probit-2", "probit-3", "probit-4", "probit-9", "iclv-20")
    times: dict[str, Any] = {}
    large_gains = []
    for k, family in enumerate(families):
        calls = _contenders(family)
        best = best_times([call for call, _ in calls.values()], 12)
        for (name, (_, count)), seconds in zip(calls.items(), best, strict=True):
            times.setdefault(name, np.full(len(families), np.nan))[k] = seconds / count
        lower, upper, cov = (np.concatenate([x] * 20) for x in cases.fresh(family, BATCH))
        large = partial(stats.mvn_logcdf_and_grad, upper, cov, lower)
        large_gains.append(np.divide(*best_times([on_threads(n, large) for n in (1, 2)], 4)))
    gains = {BATCH: times['"auto"'] / times.pop("two threads"), 20 * BATCH: large_gains}

    def cells(values: Any, form: str) -> list[str]:
        return ["" if np.isnan(x) else format(x, form if x < 100 else ",.0f") for x in values]

    rows = [[name, *cells(1e6 * np.array(x), ".3g")] for name, x in times.items()]
    print_table(["Microseconds", *families], rows)
    peers_only = {name: x for name, x in times.items() if not name.startswith('"')}
    rows = [[name, *cells(np.divide(x, times['"auto"']), ".0f")] for name, x in peers_only.items()]
    print_table(['Time over that of "auto"', *families], rows)
    rows = [[f"batches of {n:,}", *cells(gain, ".2f")] for n, gain in gains.items()]
    print_table(['Gain of "auto" from a second thread', *families], rows)


def assembly() -> None:
    """Count the vector and scalar arithmetic instructions that EP compiles to."""
    compiled = numba.njit(methods.SIGNATURE, error_model="numpy")(ep.ep.py_func)
    text = compiled.inspect_asm(compiled.signatures[0])
    found = re.findall(
        r"\bv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s.*?([xyz])mm", text
    )
    kinds = [f"{width}mm vector" if kind == "p" else "scalar" for kind, width in found]
    rows = [[kind, kinds.count(kind)] for kind in sorted({"scalar", *kinds})]
    print_table(["Arithmetic in EP (x86)", "Instructions"], rows)


def main() -> None:
    """Print all the tables."""
    versions = (f"{name} {metadata.version(name)}" for name in ("numba", "pybhatlib", "scipy"))
    print(f"{', '.join(versions)}; {time.strftime('%Y-%m-%d')}\n")
    with threadpool_limits(1):
        speed()
        assembly()
        if stored := cases.stored():
            accuracy("Stored cases", stored)
        accuracy("Fresh cases", fresh_families())
        high_correlations()
        exactness()
        gradients()


if __name__ == "__main__":
    main()

"""Time one gradient and each fit, cold and warm, with peak memory, beside plain PyMC.

Run ``python -m benchmarks.fits`` from the root, with nothing else running. Every figure is of a
whole new process. Cold means empty Numba and PyTensor caches. The first table compares the
gradients with those of the first release.
"""

import json
import sys
import tempfile
from importlib import metadata

from benchmarks import gradients as beside_release
from benchmarks.timing import best_times, on_threads, print_table, run_process

FITS = [("optima-1", method) for method in ("ml", "map", "advi", "nuts")] + [("optima-2", "ml")]


def _peer(job: str) -> dict[str, float]:
    from benchmarks import plain_pymc

    if job != "gradient":
        return {"loglik": plain_pymc.maximise()}
    function, start = plain_pymc.density()
    return {"one": best_times([lambda: function(start)], 3)[0]}


def _ours(name: str, job: str) -> dict[str, float]:
    from models.optima_reference import build

    model = build(name)
    fit = model.fit("map" if job == "gradient" else job, random_seed=1, progressbar=False)
    if job != "gradient":
        return {"loglik": fit.loglik, "ess": min(fit.summary().get("ess_bulk", [0]))}
    gradient = beside_release.gradient_at(model, fit.params.to_numpy())
    one, two = best_times([on_threads(count, gradient) for count in (1, 2)], 5)
    return {"one": one, "two": two}


def main() -> None:
    """Print the tables."""
    print(f"Python {sys.version.split()[0]}, PyMC {metadata.version('pymc')}\n")
    beside_release.main()
    runs, gradients = {}, {}
    for name, job in [("plain PyMC", "ml"), *FITS]:
        with tempfile.TemporaryDirectory() as cache:
            runs[name, job] = [run_process(cache, "fits", name, job) for _ in ("cold", "warm")]
            if job == "ml":
                gradients[name] = run_process(cache, "fits", name, "gradient")

    peer = gradients["plain PyMC"]["one"]
    print_table(
        ["Gradient", "One thread", "Two threads", "One thread / plain PyMC"],
        [
            [
                name,
                *(f"{1e3 * x[key]:.2f} ms" if key in x else "" for key in ("one", "two")),
                f"{x['one'] / peer:.3f}",
            ]
            for name, x in gradients.items()
        ],
    )
    peers = runs["plain PyMC", "ml"]
    print_table(
        [
            "Fit",
            "Cold",
            "Warm",
            "Cold / plain",
            "Warm / plain",
            "Peak memory",
            "Log-likelihood",
            "Least ESS",
        ],
        [
            [
                f"{name}, {job}",
                *(f"{run['seconds']:.1f} s" for run in pair),
                *(f"{a['seconds'] / b['seconds']:.2f}" for a, b in zip(pair, peers, strict=True)),
                f"{max(run['gigabytes'] for run in pair):.2f} GB",
                f"{pair[1]['loglik']:.2f}",
                f"{pair[1]['ess']:.0f}" if pair[1].get("ess") else "",
            ]
            for (name, job), pair in runs.items()
        ],
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        _, name, job = sys.argv
        print(json.dumps(_peer(job) if name == "plain PyMC" else _ours(name, job)))

"""Time a PyTensor term, and NUTS with partial pooling beside the generative PyMC model.

Run ``python -m benchmarks.hierarchy`` from the root, with nothing else running. Both tables are on
optima-1. The sampler's figures are of whole new processes, the second of two with one cache.
"""

import json
import sys
import tempfile
import time
from typing import Any

from benchmarks.gradients import gradient_at
from benchmarks.timing import best_times, on_threads, print_table, run_process

# The 8 regions of the survey, each split by its types of commune.
_POOLED = "time_car + (1 | Region:TypeCommune)"
_SAMPLING = {"draws": 1000, "chains": 2, "cores": 2, "random_seed": 1, "progressbar": False}


def _box_cox(data: Any) -> Any:
    import pymc as pm

    power = pm.Normal("power", 1, 0.5)
    return pm.Normal("slope", 0, 1) * ((data["time_car"] + 0.1) ** power - 1) / power


def _gaussian_process(data: Any) -> Any:
    import pymc as pm

    size, length = pm.HalfNormal("size", 1), pm.InverseGamma("length", 5, 5)
    gp = pm.gp.HSGP(m=[20], c=1.5, cov_func=size**2 * pm.gp.cov.Matern52(1, length))
    return gp.prior("f", X=data["time_car"][:, None])


def _gradients() -> None:
    from models.optima_reference import build

    terms = {"Box-Cox": _box_cox, "HSGP": _gaussian_process}
    rows = []
    for kernel in ("probit", "logit"):
        models = [build("optima-1", kernel)]
        models += [build("optima-1", kernel, "own", terms={"own": x}) for x in terms.values()]
        modes = [x.fit("map", random_seed=1, progressbar=False).params.to_numpy() for x in models]
        functions = [on_threads(1, gradient_at(*pair)) for pair in zip(models, modes, strict=True)]
        plain, *others = best_times(functions, 10)
        rows += [
            [kernel, name, f"{1e3 * plain:.2f} ms", f"{1e3 * x:.2f} ms", f"{x / plain:.2f}"]
            for name, x in zip(terms, others, strict=True)
        ]
    print_table(["Choice", "Term", "Gradient without", "With", "Ratio"], rows)


def _sample(form: str, draws: int) -> dict[str, float]:
    """Sample the pooled model by ``fit("nuts")``, or its generative form by nutpie."""
    from models.optima_reference import build

    model, options = build("optima-1", "logit", _POOLED), _SAMPLING | {"draws": draws}
    start = time.perf_counter()
    if form == "fit":
        fit = model.fit("nuts", tune=min(draws, 300), **options)
    else:
        import pymc as pm

        graph = model.build(form)
        # The persons' latents are not stored, as in a fit.
        names = list(dict.fromkeys(x.partition("[")[0] for x in model.parameters.index))
        own = {"nuts_sampler": "nutpie", "var_names": names, "tune": min(draws, 400)}
        idata = pm.sample(model=graph, compute_convergence_checks=False, **own, **options)
    sampling = time.perf_counter() - start
    fit = fit if form == "fit" else model.from_idata(idata)
    summary, diverging = fit.summary(), fit.idata["sample_stats"]["diverging"]
    worst = {"ess": summary["ess_bulk"].min(), "r_hat": summary["r_hat"].max()}
    return {"sampling": sampling, "divergences": int(diverging.sum()), **worst}


def main() -> None:
    """Print the tables."""
    _gradients()
    runs = {}
    for form in ("generative", "fit"):
        with tempfile.TemporaryDirectory() as cache:
            run_process(cache, "hierarchy", form, "10")  # fills the caches
            runs[form] = run_process(cache, "hierarchy", form, str(_SAMPLING["draws"]))
    rates = {form: x["ess"] / x["sampling"] for form, x in runs.items()}
    print_table(
        ["NUTS", "Time", "Divergences", "R-hat", "Least ESS", "A second", "Ratio"],
        [
            [
                form,
                f"{x['sampling']:.0f} s",
                x["divergences"],
                f"{x['r_hat']:.3f}",
                f"{x['ess']:.0f}",
                f"{rates[form]:.1f}",
                f"{rates[form] / rates['generative']:.1f}",
            ]
            for form, x in runs.items()
        ],
    )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(json.dumps(_sample(sys.argv[1], int(sys.argv[2]))))

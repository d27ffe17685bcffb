"""The models of `benchmarks.peers` in Biogeme. It reads the files of the working folder."""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd
from biogeme import expressions as ex
from biogeme import models, nests
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.parameters import Parameters

NODES = {1: 30, 2: 20}  # on each axis, by the number of latents
_QUIET = dict.fromkeys(
    ["generate_html", "generate_yaml", "generate_netcdf", "save_iterations"], False
)
# Items whose loadings start negative.
_REVERSED = ["Envir01", "Envir02", "Envir03"]


def _free(name: str, start: float = 0.0, lower: float | None = None) -> Any:
    return ex.Beta(name, start, lower, None, 0)


def _linear(prefix: str, columns: list[str]) -> Any:
    return ex.MultipleSum([_free(f"{prefix}_{x}") * ex.Variable(x) for x in columns])


def _item(kind: Any, name: str, latent: Any, loading: float) -> Any:
    # Biogeme keeps these in order itself, by a softplus of their differences.
    cuts = [_free(f"{name}_cut{k}", 0.5 * k - 1.5) for k in range(4)]
    index = _free(f"{name}_loading", loading) * latent
    return kind(index, cuts, ex.Variable(name), [1, 2, 3, 4, 5], [-2, -1, 6])


def _optima(name: str, is_sampled: bool) -> Any:
    described = json.loads(Path("optima.json").read_text())
    items = described["items"][name]
    errors = [ex.Draws(f"e_{x}", "Normal") if is_sampled else ex.RandomVariable(x) for x in items]
    if len(errors) == 2:
        angle = _free("angle")
        errors[1] = ex.sin(angle) * errors[0] + ex.cos(angle) * errors[1]
    latents = {x: _linear(x, described["causes"]) + e for x, e in zip(items, errors, strict=True)}
    if is_sampled:
        latents = {x: ex.DistributedParameter(x, value) for x, value in latents.items()}
    cost, attitudes = (
        _free("cost"),
        ex.MultipleSum([_free(f"car_{x}") * z for x, z in latents.items()]),
    )
    utilities = {
        0: cost * ex.Variable("cost_pt") + _linear("b", ["time_pt"]),
        1: _free("car") + cost * ex.Variable("cost_car") + _linear("b", ["time_car"]) + attitudes,
        2: _free("slow") + _linear("b", ["distance"]),
    }
    choice = (utilities, {0: 1, 1: ex.Variable("car_available"), 2: 1}, ex.Variable("Choice"))
    kind = ex.OrderedLogProbit if is_sampled else ex.OrderedProbit
    answers = [
        _item(kind, item, latents[x], -0.5 if x == "car_lover" and item in _REVERSED else 0.5)
        for x in items
        for item in items[x]
    ]
    if is_sampled:
        return models.loglogit(*choice) + ex.MultipleSum(answers)
    integral = math.prod(answers, start=models.logit(*choice))
    for x in items:
        integral = ex.IntegrateNormal(integral, x, NODES[len(items)])
    return ex.log(integral)


def _swissmetro(name: str) -> Any:
    codes, slope, cost = {"train": 1, "sm": 2, "car": 3}, _free("time"), _free("cost")
    times = {x: ex.Variable(f"time_{x}") for x in codes}
    if name == "Box-Cox":
        power = ex.Beta("power", 1.0, -10, 10, 0)
        times = {x: models.boxcox(column, power) for x, column in times.items()}
    utilities = {
        code: (0 if x == "sm" else _free(x)) + slope * times[x] + cost * ex.Variable(f"cost_{x}")
        for x, code in codes.items()
    }
    given = utilities, {code: ex.Variable(f"{x.upper()}_AV") for x, code in codes.items()}
    if name == "Box-Cox":
        return models.loglogit(*given, ex.Variable("CHOICE"))
    # Biogeme's parameter of a nest is the inverse of ours.
    existing, public = (_free(x, 1.0, 1.0) for x in ("existing", "public"))
    if name == "nested":
        tree = nests.NestsForNestedLogit(
            [1, 2, 3], (nests.OneNestForNestedLogit(existing, [1, 3]),)
        )
        return models.lognested(*given, tree, ex.Variable("CHOICE"))
    share = ex.Beta("allocation", 0.5, 0, 1, 0)
    both = (
        nests.OneNestForCrossNestedLogit(existing, {1: share, 3: 1.0}),
        nests.OneNestForCrossNestedLogit(public, {1: 1 - share, 2: 1.0}),
    )
    return models.logcnl(
        *given, nests.NestsForCrossNestedLogit([1, 2, 3], both), ex.Variable("CHOICE")
    )


def _two_classes(settings: dict[str, Any]) -> dict[str, Any]:
    """Time the second of two fits, so that nothing is left to import or to start."""
    starts = json.loads(Path("electricity.json").read_text())
    for _ in range(2):
        table, begun = pd.read_csv("electricity.csv"), time.perf_counter()
        data, chances = Database("electricity", table), []
        data.panel("id")
        for c, own in enumerate(starts):
            slopes = {x: _free(f"b_{x}_{c}", start) for x, start in own.items()}
            utilities = {
                j: ex.MultipleSum([b * ex.Variable(f"{x}{j}") for x, b in slopes.items()])
                for j in (1, 2, 3, 4)
            }
            chances.append(
                ex.PanelLikelihoodTrajectory(models.logit(utilities, None, ex.Variable("choice")))
            )
        second = 1 / (1 + ex.exp(-_free("membership")))
        formula = ex.log((1 - second) * chances[0] + second * chances[1])
        results = BIOGEME(data, formula, **settings).estimate()
    return {"loglik": results.final_log_likelihood, "fitting": time.perf_counter() - begun}


def run(name: str, method: str, is_rehearsal: bool) -> dict[str, Any]:
    """Fit a model. A rehearsal only fills the caches."""
    is_optima, settings = (
        name.startswith("optima"),
        _QUIET | {"parameters": Parameters(), "seed": 1},
    )
    if name == "electricity":
        return _two_classes(settings)
    data = Database(name, pd.read_csv("optima.csv" if is_optima else "swissmetro.csv"))
    formula = _optima(name, method == "nuts") if is_optima else _swissmetro(name)
    if method == "nuts":
        import arviz

        draws = 10 if is_rehearsal else 500
        settings |= {"bayesian_draws": draws, "warmup": draws, "chains": 2}
        settings |= dict.fromkeys(
            ["sample_from_prior", "calculate_loo", "calculate_likelihood"], False
        )
        model = BIOGEME(data, formula, **settings)
        starts = {x.name: x.init_value for x in ex.list_of_free_betas_in_expression(formula)}
        drawn = model.bayesian_estimation(starts).idata["posterior"].to_dataset()
        # Whatever their starts, its chains may settle on opposite signs of the latent.
        side = 2 * (drawn["Mobil14_loading"].mean("draw") > 0) - 1
        for x in (x for x in starts if "car_lover" in x or x.endswith("loading")):
            drawn[x] = drawn[x] * side
        table = arviz.summary(drawn, var_names=model.free_betas_names, round_to=4)
        return {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}
    if is_optima:
        settings |= {"calculating_second_derivatives": "never"}
    model = BIOGEME(data, formula, max_iterations=1 if is_rehearsal else 1000, **settings)
    results = model.estimate()
    return {"loglik": results.final_log_likelihood, "estimates": results.get_beta_values()}


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], sys.argv[2], "rehearsal" in sys.argv)))

"""How well a model explains the answers that it was fitted to, and others."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import ConvergenceWarning, SpecificationError, listing, warn
from hcm_pymc.core.latent_class.class_outcomes import log_luck
from hcm_pymc.core.model import Graph
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.core.spatial.model import SpatialGraph
from hcm_pymc.inference.methods import refit
from hcm_pymc.inference.parallel import run_all
from hcm_pymc.inference.settings import generator
from hcm_pymc.results.comparison import criteria
from hcm_pymc.results.checks import replicate
from hcm_pymc.results.intervals import tails
from hcm_pymc.results.prediction.predict import Prediction, main_outcomes
from hcm_pymc.results.checks.statistics import marks

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit


def _blank(equation: Equation, kept: Any) -> Equation:
    return replace(equation, answers=np.where(kept, equation.answers.T, np.nan).T)


def _of_choices(graph: Graph, design: Design, points: Array) -> Likelihood:
    """Make the unweighted likelihood of the outcomes, with the indicators integrated out."""
    kept = graph.designer.with_causes(main_outcomes(graph))
    equations = {name: _blank(x, name in kept) for name, x in design.equations.items()}
    design = replace(design, equations=equations, weights=np.ones(len(design.weights)))
    if isinstance(graph, SpatialGraph):
        return graph.marginal_likelihood(design)
    return graph.likelihood_of(design, kind="auto").suited(points.mean(axis=0))


def _averaged(likelihood: Likelihood, points: Array) -> Array:
    total = np.full(len(likelihood.weights), -np.inf)
    for point in points:
        total = np.logaddexp(total, likelihood.by_person(point))
    return np.asarray(total - np.log(len(points)))


def _by_person(graph: Graph, design: Design, points: Array, is_whole: bool) -> pd.DataFrame:
    """Give each person's log-likelihoods, and their sums over the tasks that have levels."""
    count = len(design.weights)
    found = {"choice_loglik": _averaged(_of_choices(graph, design, points), points)}
    if is_whole and not graph.spec.spatial:
        plain = replace(design, weights=np.ones(count))
        whole = graph.likelihood_of(plain, kind="auto").suited(points.mean(axis=0))
        found = {"loglik": _averaged(whole, points)} | found
    sums = np.zeros((3, count))
    for equation in (
        design.equations[x] for x in main_outcomes(graph) if design.equations[x].levels
    ):
        chances, chosen = (
            Prediction(graph, design, [equation.name]).mean(points),
            marks(equation, equation.answers),
        )
        is_best = chances >= chances.max(axis=1, keepdims=True) - 1e-12
        each = chosen, chosen * chances, chosen * is_best / is_best.sum(axis=1, keepdims=True)
        sums += [np.bincount(equation.person, x.sum(axis=1), count) for x in each]
    names = ("tasks", "correct_probability", "hit_rate")
    return pd.DataFrame(found | dict(zip(names, sums, strict=True)))


def _scores(persons: pd.DataFrame, weights: Array, prob: float) -> pd.DataFrame:
    """Sum up, with the errors of a sample of persons."""
    tasks, rows = persons["tasks"].to_numpy(), {}
    for name, values in persons.drop(columns="tasks").items():
        is_sum = str(name).endswith("loglik")
        if is_sum or tasks.any():
            sizes = np.ones(len(tasks)) if is_sum else tasks
            total, mean = weights @ sizes, weights @ values / (weights @ sizes)
            sd = np.linalg.norm(weights * (values - mean * sizes))
            rows[name] = (mean * total, sd) if is_sum else (mean, sd / total)
    table = pd.DataFrame(rows, ["estimate", "sd"]).T.rename_axis("measure")
    return table.assign(
        **{k: table["estimate"] + ndtri(x) * table["sd"] for k, x in tails(prob).items()}
    )


def _by_chance(equation: Equation, weights: Array) -> float:
    """Give the log-likelihood if all that is available is equally likely."""
    if isinstance(outcome := outcome_model(equation), UtilityModel):
        return float(
            weights[equation.person] @ log_luck(outcome, np.ones(equation.available.shape), False)
        )
    return float(-weights[equation.person[equation.answered]].sum() * np.log(len(equation.levels)))


def choice_measures(fit: "Fit") -> dict[str, float]:
    """Measure the fit of the outcomes alone."""
    graph, point, design = fit._graph, fit._estimate.point, fit._graph.design
    persons = _by_person(graph, design, point[None], is_whole=False)
    found = _scores(persons, design.weights, 0.95)["estimate"].to_dict()
    # The parameters that bear on the outcomes are those in which somebody's likelihood has a slope.
    slopes = (
        _of_choices(graph, design, point[None]).with_scores(point)[1]
        @ graph.parameters.free_to_all()
    )
    sizes = [graph.parameters.by_label[label].scale for label in graph.parameters.free]
    found["choice_parameters"] = count = int((np.abs(slopes).max(axis=0) * sizes > 1e-9).sum())
    explained = [design.equations[x] for x in graph.designer.with_causes(main_outcomes(graph))]
    if all(x.levels for x in explained):
        null = sum(_by_chance(x, design.weights) for x in explained)
        found |= {
            "null_loglik": null,
            "adjusted_rho_squared": 1 - (found["choice_loglik"] - count) / null,
        }
    return found


def measures(fit: "Fit") -> "pd.Series[float]":
    """Give the measures of fit at `params`.

    - `loglik`, and `aic` and `bic`, of which less is better. A composite likelihood has `clic` and
      `clbic`, whose penalty is the `effective_parameters`.
    - `choice_loglik` is that of the outcomes alone, without the indicators, so it compares with a
      model that has none. In a spatial model it takes each unit on its own.
    - `adjusted_rho_squared` is 1 - (choice_loglik - choice_parameters) / null_loglik, where the
      null gives equal chances to all that is available.
    - `correct_probability` is the mean predicted probability of what was chosen, and `hit_rate`
      how often that was the likeliest.
    """
    return pd.Series(criteria.criteria(fit) | fit._choice_measures, name="measure")


def score(fit: "Fit", data: Any, *, draws: int = 100, prob: float = 0.95) -> pd.DataFrame:
    """Tabulate how well the fit predicts the answers in other data, such as a hold-out.

    The rows are as in `measures`, and more is better. The sd and the interval are those of a
    sample of persons. Data without the indicators' columns have no `loglik`; nor has a spatial
    model. "advi" and "nuts" average each person's likelihood over `draws`.
    """
    graph, points = fit._graph, fit._points(draws)
    designer, main = graph.designer, graph.designer.with_causes(main_outcomes(graph))
    table = designer.source(data, next(iter(graph.design.equations))).table
    others = [x.spec.column for name, x in designer.readers.items() if name not in main]
    is_whole = not others or any(column in table for column in others)
    design = designer.whole(data, True) if is_whole else designer.for_prediction(data, main, main)
    weights = design.weights if is_whole else designer.weights(designer.people_of(data, main))
    return _scores(_by_person(graph, design, points, is_whole), weights, prob)


def _fold(graph: Graph, method: str, start: Any, options: Any, job: tuple[Flags, int]) -> Any:
    (is_held, seed), design = job, graph.design

    def only(persons: Flags) -> Design:
        equations = {k: _blank(x, persons[x.person]) for k, x in design.equations.items()}
        return replace(design, equations=equations)

    found = refit(graph.on(only(~is_held)), method, start, seed, options)
    points = replicate.points(found, 100)
    return _by_person(graph, only(is_held), points, True)[is_held], bool(found.problems)


def cross_validate(
    fit: "Fit",
    folds: int = 5,
    *,
    method: str | None = None,
    random_seed: Any = 0,
    executor: Any = None,
    progressbar: bool = True,
    prob: float = 0.95,
    **kwargs: Any,
) -> pd.DataFrame:
    """Split the persons into folds, and `score` each by a fit to the others.

    The same seed gives the same folds to any model of the same persons. Each fit starts from this
    one, and is by `method`: by default "ml" if this one was, and otherwise "map". `kwargs` go to
    those fits. A spatial model keeps all units on the map, without the answers of the fold.
    """
    graph, rng, count = fit._graph, generator(random_seed), len(fit._graph.design.weights)
    if not isinstance(folds, Integral) or not 2 <= folds <= count:
        raise SpecificationError(f"folds={folds!r} must be from 2 to {count}, the persons.")
    method = method or fit._refitting
    fold = rng.permutation(count) % folds
    jobs = [(fold == k, int(rng.integers(2**31))) for k in range(folds)]
    work = partial(_fold, graph, method, fit.params.to_dict(), kwargs)
    tables, failed = zip(
        *run_all(work, jobs, executor, "Folds" if progressbar else None), strict=True
    )
    if any(failed):
        warn(
            f"The fit without fold {listing(np.flatnonzero(failed) + 1)} has not converged. "
            'Use more folds, or method="map".',
            ConvergenceWarning,
        )
    return _scores(pd.concat(tables).sort_index(), graph.design.weights, prob)

"""How well a model explains the answers that it was fitted to, or those in other data.

Each person gets a log-likelihood of all their answers, and one of their outcomes alone, with the
indicators left out. Each of their tasks with levels gets the predicted probability of what was
chosen, and whether that was the likeliest. These are summed with the sample weights, and their
spread over persons gives the standard errors. `Fit.measures`, `Fit.score`, cross-validation and the
non-nested test use them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.latent_class.class_outcomes import log_probability_of_priorities
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import DataError, listing
from hcm_pymc.results.checks.statistics import one_hot
from hcm_pymc.results.comparison.criteria import effective_counts, information_criteria
from hcm_pymc.results.intervals import tails
from hcm_pymc.results.prediction.narrowing import as_spatial
from hcm_pymc.results.prediction.predict import Prediction, main_outcomes
from hcm_pymc.results.state import FitState, once_per_fit


def keep_answers(equation: Equation, kept: Flags | bool) -> Equation:
    """Blank an outcome's answers, but for the observations that `kept` flags."""
    # The transposes line the flags up with the first axis of a ranking's answers.
    return replace(equation, answers=np.where(kept, equation.answers.T, np.nan).T)


def _choice_likelihood(core: ModelCore, design: Design, points: Array) -> Likelihood:
    """Make the unweighted likelihood of the outcomes and their causes, without other indicators."""
    kept = core.designer.with_causes(main_outcomes(core))
    equations = {name: keep_answers(x, name in kept) for name, x in design.equations.items()}
    design = replace(design, equations=equations, weights=np.ones(len(design.weights)))
    if spatial := as_spatial(core):
        return spatial.marginal_likelihood(design)
    return core.likelihood_of(design, kind="auto").adapted_to(points.mean(axis=0))


def _log_mean_likelihood(likelihood: Likelihood, points: Array) -> Array:
    """Give the log of each person's mean likelihood over the (points, parameters)."""
    total = np.full(len(likelihood.weights), -np.inf)
    for point in points:
        total = np.logaddexp(total, likelihood.by_person(point))
    return np.asarray(total - np.log(len(points)))


def person_scores(
    core: ModelCore, design: Design, points: Array, with_indicators: bool
) -> pd.DataFrame:
    """Score each person of `design`, averaging over the (points, parameters).

    Returns
    -------
    DataFrame
        A row for each person, unweighted. It has `choice_loglik`, and `loglik` too if
        `with_indicators` is set and the model is not spatial. `tasks` counts the person's answers
        to outcomes with levels, and `correct_probability` and `hit_rate` are sums over those.
    """
    persons = len(design.weights)
    logliks = {
        "choice_loglik": _log_mean_likelihood(_choice_likelihood(core, design, points), points)
    }
    if with_indicators and not core.spec.spatial:
        unweighted = replace(design, weights=np.ones(persons))
        likelihood = core.likelihood_of(unweighted, kind="auto").adapted_to(points.mean(axis=0))
        logliks = {"loglik": _log_mean_likelihood(likelihood, points)} | logliks
    sums = {name: np.zeros(persons) for name in ("tasks", "correct_probability", "hit_rate")}
    for equation in (design.equations[name] for name in main_outcomes(core)):
        if not equation.levels or not len(equation.answered):
            continue
        # All of these are (observations, levels). Levels that tie for the likeliest share a hit.
        predicted = Prediction(core, design, [equation.name]).mean(points)
        chosen = one_hot(equation, equation.answers)
        is_likeliest = predicted >= predicted.max(axis=1, keepdims=True) - 1e-12
        hits = chosen * is_likeliest / is_likeliest.sum(axis=1, keepdims=True)
        for name, values in zip(sums, (chosen, chosen * predicted, hits), strict=True):
            sums[name] += np.bincount(equation.person, values.sum(axis=1), persons)
    return pd.DataFrame(logliks | sums)


def total_scores(scores: pd.DataFrame, weights: Array, prob: float) -> pd.DataFrame:
    """Total the table of `person_scores`, with normal intervals for a random sample of persons.

    Log-likelihoods are summed over persons, and the other measures are averaged over tasks.
    """
    tasks, rows = scores["tasks"].to_numpy(), {}
    for name, values in scores.drop(columns="tasks").items():
        is_sum = str(name).endswith("loglik")
        if is_sum or tasks.any():
            # The mean is a ratio of two sums over persons, and its sd is by linearisation.
            sizes = np.ones(len(tasks)) if is_sum else tasks
            total_size = weights @ sizes
            mean = weights @ values / total_size
            sd = np.linalg.norm(weights * (values - mean * sizes))
            rows[name] = (mean * total_size, sd) if is_sum else (mean, sd / total_size)
    table = pd.DataFrame(rows, ["estimate", "sd"]).T.rename_axis("measure")
    ends = {name: table["estimate"] + ndtri(x) * table["sd"] for name, x in tails(prob).items()}
    return table.assign(**ends)


def _by_chance(equation: Equation, weights: Array) -> float:
    """Give the log-likelihood if all that is available is equally likely."""
    if equation.index.width > 1:
        return float(
            weights[equation.person]
            @ log_probability_of_priorities(equation, np.ones(equation.available.shape), False)
        )
    return float(-weights[equation.person[equation.answered]].sum() * np.log(len(equation.levels)))


@once_per_fit
def choice_measures(state: FitState) -> dict[str, float]:
    """Measure how well the estimate explains the outcomes alone, without the indicators.

    `null_loglik` and `adjusted_rho_squared` are there only if all those outcomes have levels. The
    measures take any random effects at their estimates, so these count by the share of their
    prior variance that the data have removed.
    """
    core, design, points = state.core, state.core.design, state.estimate.point[None]
    scores = person_scores(core, design, points, with_indicators=False)
    found = total_scores(scores, design.weights, 0.95)["estimate"].to_dict()
    # The parameters that bear on the outcomes are those in which somebody's likelihood has a slope.
    _, slopes = _choice_likelihood(core, design, points).with_scores(points[0])
    slopes = slopes @ core.parameters.free_to_all()  # (persons, free parameters)
    sizes = [core.parameters.by_label[label].scale for label in core.parameters.free]
    bears = np.abs(slopes).max(axis=0) * sizes > 1e-9
    found["choice_parameters"] = count = float(effective_counts(state) @ bears)
    explained = [design.equations[x] for x in core.designer.with_causes(main_outcomes(core))]
    if all(x.levels for x in explained):
        null = sum(_by_chance(x, design.weights) for x in explained)
        found["null_loglik"] = null
        found["adjusted_rho_squared"] = 1 - (found["choice_loglik"] - count) / null
    return found


def measures(state: FitState) -> pd.Series[float]:
    """Give the information criteria and the measures of the outcomes; see `Fit.measures`."""
    return pd.Series(information_criteria(state) | choice_measures(state), name="measure")


def scores_on(state: FitState, data: Data, points: Array) -> tuple[pd.DataFrame, Array]:
    """Give the `person_scores` of other data, and the persons' weights."""
    core = state.core
    designer, main = core.designer, core.designer.with_causes(main_outcomes(core))
    table = designer.people_of(data, []).table
    indicators = [x.spec.column for name, x in designer.readers.items() if name not in main]
    with_indicators = not indicators or any(column in table for column in indicators)
    if with_indicators:
        design = designer.read_all(data, True)
    else:
        design = designer.for_prediction(data, main, main)
    answered = [name for name, x in design.equations.items() if len(x.answered)]
    if not answered:
        columns = [x for name in design.equations for x in designer.readers[name].spec.columns]
        raise DataError(
            f"data has no answer in {listing(columns, 6)}, so there is nothing to score. "
            "Add the answers, or use fit.predict(data)."
        )
    scores = person_scores(core, design, points, with_indicators)
    if set(answered).isdisjoint(main):
        scores = scores.drop(columns="choice_loglik")
    weights = designer.weights(designer.people_of(data, [x for x in answered if x in main]))
    return scores, weights


def score(state: FitState, data: Data, *, draws: int, prob: float) -> pd.DataFrame:
    """Tabulate how well the fit predicts the answers in other data; see `Fit.score`."""
    return total_scores(*scores_on(state, data, state.points(draws)), prob)

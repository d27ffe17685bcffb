"""Probabilities of the answers of each task, given its predictors and no other answer."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError, listing, show, suggest, unavailable
from hcm_pymc.graph.classes.flat import copy_for
from hcm_pymc.graph.classes.graph import ClassGraph
from hcm_pymc.graph.graph import Graph
from hcm_pymc.graph.latents import Structure
from hcm_pymc.graph.likelihoods.base import Likelihood
from hcm_pymc.graph.outcomes import outcome_model
from hcm_pymc.graph.outcomes.count import MeanCount
from hcm_pymc.graph.spatial.graph import SpatialGraph
from hcm_pymc.results.joint import predict_jointly
from hcm_pymc.spec.outcomes import Count, as_tuple


def pick_outcome(graph: Graph, outcome: str | None) -> str:
    """Check the name of an outcome. The default is the one that is not an indicator."""
    names = list(graph.design.equations)
    if outcome is None:
        main = [x.label for x in graph.spec.outcomes] or names
        if len(main) > 1:
            raise SpecificationError(f"Say which outcome with outcome=: one of {listing(main)}.")
        return main[0]
    if outcome not in names:
        raise SpecificationError(f"There is no outcome {show(outcome)}. {suggest(outcome, names)}")
    return outcome


def predict(graph: Graph, points: Array, data: Any, outcome: Any, given: Any) -> pd.DataFrame:
    """Average the prediction over values of the parameters, one in each row of `points`."""
    name, *others = [pick_outcome(graph, x) for x in as_tuple(outcome) or [None]]
    known = [pick_outcome(graph, x) for x in (() if given is None else as_tuple(given))]
    if (others or known) and graph.spec.classes:
        raise unavailable("A joint or conditional prediction with classes", "Ask for one outcome.")
    if others or known or graph.spec.is_joint:
        return predict_jointly(graph, points, data, [name, *others], known)
    design = graph.design if data is None else graph.designer.for_prediction(data, [name])
    equation = design.equations[name]
    tasks = design.tasks.get(equation.table, equation.units)
    if isinstance(graph, SpatialGraph):
        values, columns = (
            sum(graph.probabilities(design, points)) / len(points),
            list(equation.levels),
        )
    elif equation.levels:
        values, columns = _probabilities(graph, design, equation, points), list(equation.levels)
    else:
        values, columns = _mean(graph, design, equation, points)[:, None], [name]
    return pd.DataFrame(values[equation.units.of_row[tasks.first_row]], tasks.ids, columns)


def _apart(design: Design, equation: Equation, answers: Array) -> Design:
    """Make every observation of one outcome its own person, with the given answer."""
    count, sites = len(equation.units), design.sites and design.sites.apart(equation)
    every = [equation, *(sites.criteria if sites else ())]
    needed = Structure(design.latents).with_causes(y for x in every for y in x.index.latents)
    causes = {k: x.taken(equation.person) for k, x in design.latents.items() if k in needed}
    asked = {equation.name: replace(equation, person=np.arange(count), answers=answers)}
    return Design(equation.units, {}, causes, asked, np.ones(count), sites)


def _total(likelihood: Likelihood, points: Array) -> Array:
    suited = likelihood.suited(points.mean(axis=0))
    return np.asarray(sum(np.exp(suited.by_person(point)) for point in points))


def _probabilities(graph: Graph, design: Design, equation: Equation, points: Array) -> Array:
    """Evaluate the likelihood of each level in turn."""
    offered = np.broadcast_to(equation.available, (len(equation.units), len(equation.levels)))
    total = np.zeros(offered.shape)
    for level in np.flatnonzero(offered.any(axis=0)):
        asked = _apart(design, equation, np.where(offered[:, level], level, np.nan))
        total[:, level] = (
            _total(graph.likelihood_of(asked, kind="auto"), points) * offered[:, level]
        )
    # Approximate probabilities miss a sum of 1 by their own small error.
    return np.asarray(total / total.sum(axis=1, keepdims=True))


def _mean(graph: Graph, design: Design, equation: Equation, points: Array) -> Array:
    if isinstance(equation.spec, Count):
        asked = _apart(design, equation, np.zeros(len(equation.units)))
        outcomes = [MeanCount(asked.equations[equation.name])]
        return _total(graph.likelihood_of(asked, outcomes, kind="auto"), points) / len(points)
    apart = _apart(design, equation, equation.answers)
    structure, own = graph.structure.of(apart.latents), apart.equations[equation.name]
    named = [
        graph.parameters.named(dict(zip(graph.parameters.labels, x, strict=True))) for x in points
    ]
    if not isinstance(graph, ClassGraph) or apart.sites is None:
        return np.asarray(np.mean([_mean_index(structure, own, x) for x in named], axis=0))
    if own.index.latents and any(x.index.latents for x in apart.sites.criteria):
        raise unavailable(
            f"The mean of {show(own.name)}, which has latents as membership does,",
            "Average fit.posterior_predictive() instead.",
        )
    total, variants = np.zeros(len(own.person)), graph.sharing.variants[own.name]
    for values, chances in zip(named, graph.class_probabilities(apart, points, False), strict=True):
        for variant in variants:
            mean = _mean_index(structure, copy_for(own, variant), values)
            total += chances[:, variant.classes].sum(axis=1) * mean
    return total / len(points)


def _mean_index(structure: Structure, equation: Equation, values: dict[str, float]) -> Array:
    outcome, total = outcome_model(equation), np.zeros(len(equation.person))
    logged = [x.term for x in equation.tastes if x.column in outcome.tastes.signs]
    departures = {term: values[outcome.tastes.sd[term]] ** 2 / 2 for term in logged}
    for errors, weight in structure.rule_for_means(x for _, x in equation.index.columns):
        latents = structure.latents(values, errors)
        total += weight * outcome.index_at(values, latents, departures)[:, 0]
    return total

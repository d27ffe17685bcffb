"""The nodes for the random coefficients of each outcome.

``<outcome>_random`` has each person's coefficients themselves, such as a negative one for a
"-lognormal" cost. In a panel, those with ``mean=`` or ``within=True`` can differ between a person's
tasks, so they are in ``<outcome>_task_random``, which has a row for each task.

They come from the standard normals ``<outcome>_random_error`` and, under skew, the half normals
``<outcome>_random_half_normal``. The errors within a person are ``<outcome>_random_within_error``.
A uniform or triangular error is the one that has the quantile of such a normal. Latent classes
share all those variables, and each has its own nodes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.structure.random_coefficients import Spread
from hcm_pymc.core.structure.taste_forms import Form
from hcm_pymc.design.equation import Taste
from hcm_pymc.graphs.equations import Graph, LatentValues
from hcm_pymc.graphs.host import dimension


class _Errors(NamedTuple):
    """Independent errors, as a (rows, columns) tensor and the name of each column."""

    tensor: TensorVariable
    names: list[str]


def add_tastes(
    graph: Graph, name: str, outcomes: Sequence[OutcomeModel], latents: LatentValues
) -> dict[str, dict[str, TensorVariable]]:
    """Add the random coefficients of some outcomes that share their errors, named after `name`.

    They are one outcome, its copies for the classes, or criteria whose agent effects correlate.
    The result has the coefficients that `Graph.index` takes, by the name of each.
    """
    fixed = graph.core.parameters.named(graph.core.parameters.fixed)
    spreads = [x.tastes.spread(graph.values, fixed, True) for x in outcomes]
    halves = [*dict.fromkeys(x.names[k] for x in spreads for k in x.half_normals)]
    normals = [*dict.fromkeys(y for x in spreads for y in x.names if y not in halves)]
    persons = graph.data.persons
    errors = _add_errors(pm.Normal, f"{name}_random_error", persons, normals)
    if errors and (
        skews := _add_errors(pm.HalfNormal, f"{name}_random_half_normal", persons, halves)
    ):
        errors = _Errors(pt.concatenate([errors.tensor, skews.tensor], axis=1), normals + halves)
    labels = (x for outcome in outcomes for x in outcome.tastes.within.items())
    terms = [*dict.fromkeys(term for term, label in labels if fixed.get(label) != 0)]
    tasks = graph.data.dim(outcomes[0].equation) if terms else persons
    within = _add_errors(pm.Normal, f"{name}_random_within_error", tasks, terms)
    return {
        x.name: _add_nodes(graph, x, latents, _departures(graph, x, spread, errors), within)
        for x, spread in zip(outcomes, spreads, strict=True)
    }


def _add_errors(family: type, name: str, dim: str, columns: list[str]) -> _Errors | None:
    """Add a variable of independent errors, unless it would have no columns."""
    if not columns:
        return None
    return _Errors(family(name, dims=(dim, dimension(f"{name}_dim", columns))), columns)


def _departures(
    graph: Graph, outcome: OutcomeModel, spread: Spread, errors: _Errors | None
) -> dict[str, TensorVariable]:
    """Give each person's spread times error by term, as `Tastes.departures` does."""
    if errors is None or not spread.terms:
        return {}
    offsets, weights = zip(*spread.terms.values(), strict=True)
    by_name = [{spread.names[k]: x for k, x in own.items()} for own in weights]
    matrix = graph.tensor([[own.get(x, 0.0) for own in by_name] for x in errors.names])
    sums = graph.tensor(offsets) + errors.tensor @ matrix
    found = {term: sums[:, k] for k, term in enumerate(spread.terms)}
    for term, width in spread.half_widths.items():
        found[term] = graph.tensor(width) * _error_at(outcome.tastes.forms[term], found[term])
    return found


def _add_nodes(
    graph: Graph,
    outcome: OutcomeModel,
    latents: LatentValues,
    departures: Mapping[str, TensorVariable],
    within: _Errors | None,
) -> dict[str, TensorVariable]:
    """Add the coefficients of one outcome, and give them by term, for each observation.

    They are read back from the nodes, so that ``pm.do`` on those reaches the index.
    """
    data, equation, tastes = graph.data, outcome.equation, outcome.tastes
    means = {x.term: x.mean for x in data.original(equation).tastes}
    found: dict[str, TensorVariable] = {}
    by_dim: dict[str, dict[str, TensorVariable]] = {}
    for taste in tastes.all:
        term, form, of_task = taste.term, tastes.forms[taste.term], []
        if taste.mean:
            of_task.append(graph.predictor(outcome, tastes.means[term], means[term], latents)[:, 0])
        if within and taste.within and term in within.names:
            error = _error_at(form, within.tensor[:, within.names.index(term)])
            of_task.append(graph.tensor(graph.values[tastes.within[term]]) * error)
        x = _location(graph, outcome, taste)
        if term in departures:
            x += data.by_observation(equation, departures[term]) if of_task else departures[term]
        x = _linked(form, sum(of_task, x))
        if x.ndim:
            by_dim.setdefault(data.dim(equation if of_task else None), {})[term] = x
        else:
            found[term] = x
    for dim, columns in by_dim.items():
        name = graph.name_of(outcome, "random" if dim == data.persons else "task_random")
        dims = dim, dimension(f"{name}_term", columns)
        node = pm.Deterministic(name, pt.stack(list(columns.values()), axis=1), dims=dims)
        node = data.by_observation(equation, node) if dim == data.persons else node
        found |= {term: node[:, k] for k, term in enumerate(columns)}
    return found


def _location(graph: Graph, outcome: OutcomeModel, taste: Taste) -> TensorVariable:
    """Give a taste's coefficient, which is 0 for an agent effect without a constant."""
    column = taste.column
    return graph.tensor(0.0 if column is None else graph.values[outcome.coefficients[column]])


def _error_at(form: Form, normal: TensorVariable) -> TensorVariable:
    """Do what `Form.error_at` does, on a tensor."""
    if form.error == "uniform":
        return pt.erf(normal / math.sqrt(2))
    if form.error == "triangular":
        side = pt.switch(normal < 0, -1.0, 1.0)  # not 0 at 0, where samplers start
        return side * (1 - pt.sqrt(pt.erfc(side * normal / math.sqrt(2))))
    return normal


def _linked(form: Form, x: TensorVariable) -> TensorVariable:
    """Do what `Form.of` does, on a tensor."""
    if form.link == "identity":
        return x
    return form.sign * (pt.exp(x) if form.link == "exp" else pt.maximum(x, 0.0))

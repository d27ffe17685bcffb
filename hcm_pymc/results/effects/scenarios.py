"""Predicted shares, and how they change with the data or with a latent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.variables import Variable
from hcm_pymc.errors import DataError, SpecificationError, listing, show, suggest
from hcm_pymc.core.model import Graph
from hcm_pymc.core.parameters.parameter_set import number
from hcm_pymc.results.prediction.predict import Prediction, pick_outcome, read_design
from hcm_pymc.results.prediction.segments import Segments

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit


def averages(graph: Graph, design: Design, name: str, segments: Segments, points: Array) -> Array:
    """Give the (points, segments, levels) mean predictions."""
    return np.array([segments.averaging @ x for x in Prediction(graph, design, [name]).at(points)])


def levels_of(graph: Graph, name: str) -> Sequence[Any]:
    """Name the columns of an outcome's prediction."""
    return graph.design.equations[name].levels or [name]


def shares(
    fit: "Fit",
    data: Any = None,
    outcome: str | None = None,
    *,
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate the predicted share of each alternative or level, with the sample weights.

    For a number or a count it is the mean. `by` names columns that make segments, `draws` is how
    many give the sd and the interval, and `prob` is what that covers.
    """
    graph, sample = fit._graph, fit._sample(draws, prob)
    name = pick_outcome(graph, outcome)
    segments = Segments(graph.designer, data, name, by)
    values = averages(graph, read_design(graph, data, [name]), name, segments, sample.points)
    return sample.table(values, segments.index(level=levels_of(graph, name)))


def _shocked(graph: Graph, design: Design, name: str, shock: Any) -> tuple[Graph, Design]:
    if not isinstance(shock, Mapping):
        raise SpecificationError('shock= takes a dict of latent -> change, like {"green": 1}.')
    for latent, size in shock.items():
        number("shock", latent, size)
        if latent not in graph.design.latents:
            raise SpecificationError(
                f"shock= names {show(latent)}, which is no latent. "
                f"{suggest(latent, graph.design.latents)}"
            )
        if latent not in design.latents:
            raise SpecificationError(f"{show(latent)} has no path to {show(name)}. Leave it out.")
    return graph.shocked(design, shock)


def scenario(
    fit: "Fit",
    data: Any = None,
    outcome: str | None = None,
    *,
    shock: Mapping[str, float] | None = None,
    base: Any = None,
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate the shares `before` and `after` a change, and the `change` with its interval.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames, optional
        The data after the change, with any sample weights.
    shock : dict, optional
        Latent -> what is added to it for everybody. Its error has an sd of about 1.
    base : DataFrame or dict of DataFrames, optional
        The data before; by default, those that were fitted.
    outcome, by, draws, prob
        As for `shares`. If both tables have the same rows, the segments are those before.
    """
    graph, sample = fit._graph, fit._sample(draws, prob)
    name, base = pick_outcome(graph, outcome), graph.designer.data if base is None else base
    if data is None and not shock:
        raise SpecificationError(
            'A scenario needs changed data, as in fit.scenario(data.assign(cost=2 * data["cost"])),'
            ' or a shock to a latent, as in shock={"green": 1}.'
        )
    data = base if data is None else data
    designs = [read_design(graph, x, [name]) for x in (base, data)]
    is_same = designs[0].equations[name].units.ids.equals(designs[1].equations[name].units.ids)
    segments, others = (Segments(graph.designer, x, name, by) for x in (base, data))
    if is_same:
        others = segments.weighted(others.weights)
    elif not segments.index().equals(others.index()):
        raise DataError(f"The two tables have different segments of {listing(segments.names)}.")
    before = averages(graph, designs[0], name, segments, sample.points)
    if shock is not None:
        graph, designs[1] = _shocked(graph, designs[1], name, shock)
    after = averages(graph, designs[1], name, others, sample.points)
    table = sample.table(after - before, segments.index(level=levels_of(graph, name)))
    table = table.rename(columns={"estimate": "change"})
    table.insert(0, "before", sample.estimate(before).ravel())
    table.insert(1, "after", sample.estimate(after).ravel())
    return table


def treatment_effects(
    fit: "Fit",
    treated: Any,
    control: Any = None,
    outcome: str | None = None,
    *,
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate the average effect of a treatment on each share, and split it in two.

    The "direct" part is the change with the latents and the classes as under control. The
    "attitudinal" part is the rest of the "total", which passes through them.

    Parameters
    ----------
    treated : str or DataFrame
        A 0/1 variable, to compare everybody at 1 with everybody at 0; or the data when treated.
    control : DataFrame, optional
        The same rows when not treated; by default, those that were fitted.
    outcome, by, draws, prob
        As for `shares`.
    """
    graph, sample = fit._graph, fit._sample(draws, prob)
    name, control = (
        pick_outcome(graph, outcome),
        graph.designer.data if control is None else control,
    )
    segments = Segments(graph.designer, control, name, by)
    if isinstance(treated, str):
        variable = Variable(graph.designer, control, name, treated)
        if set(variable.levels or variable.values) - {0, 1}:
            raise SpecificationError(
                f"{show(treated)} is no 0/1 variable. Pass two tables, as in treatment_effects("
                f"data.assign({treated}=new), data.assign({treated}=old))."
            )
        control, treated = (
            variable.changed(variable.parts, x) for x in (np.zeros_like, np.ones_like)
        )
    before, after = (read_design(graph, x, [name]) for x in (control, treated))
    if not np.array_equal(before.equations[name].person, after.equations[name].person):
        raise DataError(
            "The treated and the control data must have the same rows. To compare two "
            "populations, use fit.scenario."
        )
    sites = after.sites and before.sites and replace(after.sites, criteria=before.sites.criteria)
    designs = before, replace(after, latents=before.latents, sites=sites), after
    none, direct, whole = (averages(graph, x, name, segments, sample.points) for x in designs)
    values = np.stack([direct - none, whole - direct, whole - none], axis=-1)
    effects = ["direct", "attitudinal", "total"]
    return sample.table(values, segments.index(level=levels_of(graph, name), effect=effects))

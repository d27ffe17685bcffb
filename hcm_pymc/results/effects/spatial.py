"""What only a spatial fit has: spillovers, and a map."""

from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError, check_option, show, suggest
from hcm_pymc.core.model import Graph
from hcm_pymc.core.spatial.model import SpatialGraph
from hcm_pymc.results.intervals import Sample

PROPENSITY = "propensity"


def of_space(graph: Graph) -> SpatialGraph:
    """Refuse a model that is not spatial."""
    if not isinstance(graph, SpatialGraph):
        raise SpecificationError("This model is not spatial. Define it with hcm.SpatialGOR.")
    return graph


def effects(graph: SpatialGraph, sample: Sample) -> pd.DataFrame:
    """Average over units the slopes in a unit's own term, in the others', and in everyone's."""
    (equation,), process = graph.design.equations.values(), graph.process_of(graph.design)
    units, shares = process.units, graph.design.weights / graph.design.weights.sum()
    own = [term.name for term in equation.index.terms]
    in_gaps = [term.name for term in equation.thresholds.terms] if equation.thresholds else []
    terms = list(dict.fromkeys([x.name for x in equation.index.terms if x.variables] + in_gaps))
    to_index, to_gaps = (np.array([[x == y for y in z] for x in terms]) for z in (own, in_gaps))
    found = []
    for point, marginal in zip(sample.points, process.marginals(sample.points), strict=True):
        # A rise of the mean moves the density at each cut point to the level above.
        per_mean = -np.diff(marginal.densities, prepend=0, append=0)
        per_mean = np.column_stack([np.ones(len(shares)), per_mean])
        slopes = to_index.reshape(len(terms), -1) @ point[units.coefficients]
        direct, total = (
            np.outer(slopes, (shares * x) @ per_mean)
            for x in (marginal.moments.own, marginal.moments.total)
        )
        through_cuts = np.zeros(direct.shape)
        for k, (gap, width) in enumerate(zip(units.gaps, units.widths(point).T, strict=True)):
            moved = (shares * width) @ marginal.densities * (np.arange(units.levels - 1) > k)
            through_cuts[:, 1:] += np.outer(to_gaps @ point[gap[1:]], np.diff(moved, 1, 0, 0, 0))
        found.append(np.stack([direct + through_cuts, total - direct, total + through_cuts], -1))
    labels = [terms, [PROPENSITY, *equation.levels], ["direct", "spillover", "total"]]
    return sample.table(found, pd.MultiIndex.from_product(labels, names=["term", "on", "effect"]))


def _mapped(equation: Equation, chances: Array, what: str, level: Any) -> tuple[Array, str]:
    """Give each unit's value, and the words for it."""
    check_option("what", what, ["prediction", "residual"])
    levels = list(equation.levels)
    level = levels[1] if level is None and len(levels) == 2 else level
    if level is not None and level not in levels:
        raise SpecificationError(f"There is no level {show(level)}. {suggest(level, levels)}")
    scores = (
        np.arange(1.0, len(levels) + 1)
        if level is None
        else np.eye(len(levels))[levels.index(level)]
    )
    words = f"expected level (1 to {len(levels)})" if level is None else f"probability of {level}"
    if what == "prediction":
        return chances @ scores, words
    observed = np.append(scores, np.nan)[np.nan_to_num(equation.answers, nan=-1).astype(int)]
    return observed - chances @ scores, f"observed less {words}"


def plot_map(graph: SpatialGraph, chances: Array, what: str, level: Any, ax: Any) -> Any:
    """Draw a dot for each unit. One without a value is grey."""
    import matplotlib.pyplot as plt

    (equation,), places = graph.design.equations.values(), graph.design.space.places
    if not places or len(places.names) < 2:
        raise SpecificationError('A map needs two coordinates. Add coordinates=["x", "y"].')
    values, words = _mapped(equation, chances, what, level)
    if ax is None:
        ax = plt.figure(figsize=(7.0, 5.5), layout="constrained").add_subplot()
    most = np.nanquantile(np.abs(values), 0.99)
    colours = {"cmap": "RdBu_r", "vmin": -most, "vmax": most} if what == "residual" else {}
    x, y = places.given.T[:2]
    size, lacks = np.clip(30_000 / len(x), 1, 30), np.isnan(values)
    ax.scatter(x[lacks], y[lacks], size, color="0.6", marker="x", linewidths=0.5)
    dots = ax.scatter(x, y, size, values, linewidths=0, **colours)
    ax.figure.colorbar(dots, ax=ax, shrink=0.8).set_label(words, parse_math=False)
    ax.set_aspect(1 / np.cos(np.radians(y.mean())) if places.on_sphere else 1, "datalim")
    ax.set_xlabel(places.names[0], parse_math=False)
    ax.set_ylabel(places.names[1], parse_math=False)
    ax.set_title(f"{what.capitalize()}s of {equation.name}", parse_math=False)
    ax.ticklabel_format(useOffset=False)
    return ax.figure

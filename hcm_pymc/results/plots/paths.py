"""The path diagram of a model, for `Model.plot_paths` and `Fit.plot_paths`.

It has up to four columns of nodes. From the left they are the observed causes of what is
unobserved; the latents and classes, in ellipses; the indicators and outcomes; and each outcome's
own observed predictors, together in one box. A solid arrow is an effect, and a dashed arc a
correlation.
"""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.parameters.pools import Pools
from hcm_pymc.core.spatial.propensities import LAG
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.design.equation import Index
from hcm_pymc.results.classes import of_classes
from hcm_pymc.results.plots.style import MODEL, OBSERVED, QUIET, figure_of, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

# The columns, from left to right.
_CAUSE, _LATENT, _ANSWER, _PREDICTORS = range(4)


class _Node(NamedTuple):
    """A box or an ellipse. `outcome` tells apart the equal predictors of different outcomes."""

    column: int
    text: str
    outcome: str | None = None


class _Arrow(NamedTuple):
    """A path. `label` is that of its parameter, if it stands for exactly one."""

    start: _Node
    end: _Node
    label: str | None = None
    is_correlation: bool = False


_Places = dict[_Node, tuple[float, float]]


def plot_paths(core: ModelCore, values: Mapping[str, float], ax: Axes | None) -> Figure:
    """Draw the diagram. An arrow whose label is among `values` has that number beside it."""
    arrows = list(dict.fromkeys([*_effects(core), *_correlations(core)]))
    nodes = [_Node(_LATENT, name) for name in core.design.latents]
    nodes += [_Node(_ANSWER, name) for name in core.design.equations]
    nodes = list(dict.fromkeys([*nodes, *(node for x in arrows for node in (x.start, x.end))]))
    columns = sorted({node.column for node in nodes})
    heights, height = _heights(nodes, arrows)
    places: _Places = {node: (columns.index(node.column), y) for node, y in heights.items()}
    (ax,) = panels(1, ax, (2.6 * len(columns), 0.62 * height + 0.4))
    ax.set(xlim=(-0.5, len(columns) - 0.4), ylim=(height, 0))
    ax.set_axis_off()
    main = {_Node(_ANSWER, outcome.label) for outcome in core.spec.outcomes}
    boxes = {node: _draw_node(ax, node, places[node], node in main) for node in nodes}
    for arrow in arrows:
        _draw_arrow(ax, arrow, places, boxes, values.get(arrow.label) if arrow.label else None)
    return figure_of(ax)


def _arrows_into(end: _Node, index: Index, labels: Sequence[str | None]) -> Iterator[_Arrow]:
    """Give an arrow from each latent in `index` and, into a latent or a class, from each cause.

    `labels` are those of the coefficients of the index's terms.
    """
    terms = list(zip(labels, index.terms, strict=True))
    for name in index.latents:
        with_latent = [x for x, term in terms if any(name in own for own in term.products)]
        with_latent += [
            label
            for _, own, of_terms in index.exponents
            for label, term in zip(of_terms, own.terms, strict=True)
            if name in term.latents
        ]
        yield _Arrow(_Node(_LATENT, name), end, with_latent[0] if len(with_latent) == 1 else None)
    for label, term in terms:
        if end.column == _LATENT and term.variables and not term.latents and not term.effect:
            yield _Arrow(_Node(_CAUSE, term.generic_name), end, label)
    if end.column == _LATENT:
        for pool in Pools(end.text, index).all:
            text = f"({pool.term.generic_name} | {pool.group})" if pool.group else pool.term.text
            yield _Arrow(_Node(_CAUSE, text), end)
        yield from (_Arrow(_Node(_CAUSE, x.function.name), end) for x in index.offsets)


def _arrows_into_outcome(end: _Node, outcome: OutcomeModel) -> Iterator[_Arrow]:
    """Give one arrow from each latent in an outcome's index, its scale or its tastes' means."""
    predictors = [Predictor(outcome.index, outcome.coefficients), *outcome.tastes.means.values()]
    predictors += [outcome.log_scale] if outcome.log_scale else []
    arrows = [x for index, labels in predictors for x in _arrows_into(end, index, labels)]
    for start, count in Counter(x.start for x in arrows).items():
        yield next(x for x in arrows if x.start == start) if count == 1 else _Arrow(start, end)


def _effects(core: ModelCore) -> Iterator[_Arrow]:
    """Give the arrows of the latents' equations, the outcomes, the classes and a spatial lag."""
    design, designer = core.design, core.designer
    for name, index in design.latents.items():
        yield from _arrows_into(_Node(_LATENT, name), index, coefficient_labels(name, index))
    for outcome in core.outcomes:
        end, causes = _Node(_ANSWER, outcome.name), designer.causes[outcome.name]
        yield from _arrows_into_outcome(end, outcome)
        yield from (_Arrow(_Node(_ANSWER, cause), end) for cause in causes)
        indices = outcome.equation.indices
        variables = {x for index in indices for term in index.terms for x in term.variables}
        variables |= {x for index in indices for y in index.offsets for x in y.function.variables}
        if predictors := variables - {designer.readers[x].spec.column for x in causes}:
            text = textwrap.fill(", ".join(sorted(predictors)), 30)
            yield _Arrow(_Node(_PREDICTORS, text, outcome.name), end)
    if design.class_units:
        with_classes = of_classes(core)
        classes = _Node(_LATENT, f"{len(with_classes.classes.names)} classes")
        for criterion in with_classes.criteria:
            arrows = _arrows_into(classes, criterion.index, criterion.coefficients)
            yield from (arrow._replace(label=None) for arrow in arrows)
        yield from (_Arrow(classes, _Node(_ANSWER, name)) for name in design.class_units.of)
    if LAG in core.parameters.position:
        neighbours = _Node(_LATENT, "neighbours'\npropensities")
        yield _Arrow(neighbours, _Node(_ANSWER, core.outcomes[0].name), LAG)


def _correlations(core: ModelCore) -> Iterator[_Arrow]:
    """Give the free correlations between latents, and the pairs of ``correlate=``."""
    latents, outcome_of = list(core.design.latents), core.correlated.outcome_of
    for a, b in combinations(latents, 2):
        if (label := correlation_label(a, b)) in core.parameters.free:
            yield _Arrow(_Node(_LATENT, a), _Node(_LATENT, b), label, is_correlation=True)
    for pair in core.spec.correlate:
        start, end = (
            _Node(_LATENT, x) if x in latents else _Node(_ANSWER, outcome_of.get(x, x))
            for x in pair
        )
        yield _Arrow(start, end, is_correlation=True)


def _heights(nodes: list[_Node], arrows: list[_Arrow]) -> tuple[dict[_Node, float], float]:
    """Give each node's distance from the top, and the height of the diagram, in rows.

    The nodes of a column are evenly spread. Causes and answers are in the order of the latents that
    they are linked to, so that few arrows cross. Predictors are level with their outcome.
    """
    columns = [[node for node in nodes if node.column == k] for k in range(4)]
    height, heights = float(max(map(len, columns))), dict[_Node, float]()

    def height_of_latents(node: _Node) -> float:
        links = [(x.start, x.end) for x in arrows if node in (x.start, x.end)]
        latents = [end for link in links for end in link if end.column == _LATENT]
        return float(np.mean([heights[x] for x in latents])) if latents else height

    for k in (_LATENT, _CAUSE, _ANSWER):
        ordered = columns[k] if k == _LATENT else sorted(columns[k], key=height_of_latents)
        heights |= {x: (row + 0.5) * height / len(ordered) for row, x in enumerate(ordered)}
    heights |= {x.start: heights[x.end] for x in arrows if x.start.column == _PREDICTORS}
    return heights, height


def _draw_node(ax: Axes, node: _Node, place: tuple[float, float], is_main: bool) -> Text:
    is_latent = node.column == _LATENT
    box = {
        "boxstyle": "ellipse,pad=0.4" if is_latent else "square,pad=0.35",
        "facecolor": OBSERVED if is_latent else "white",
        "edgecolor": MODEL if is_main else QUIET,
    }
    return ax.text(*place, plain(node.text), ha="center", va="center", bbox=box, fontsize="small")


def _draw_arrow(
    ax: Axes, arrow: _Arrow, places: _Places, boxes: Mapping[_Node, Text], value: float | None
) -> None:
    start, end = places[arrow.start], places[arrow.end]
    across, down = end[0] - start[0], end[1] - start[1]
    # An arrow within a column bends round the nodes between: correlations to one side, and effects
    # to the other. A correlation between columns bends a little.
    bend = 0.6 * np.sign(down) if arrow.start.column == arrow.end.column else 0.0
    bend = (bend or 0.2) if arrow.is_correlation else -bend
    style = {
        "arrowstyle": "<|-|>" if arrow.is_correlation else "-|>",
        "linestyle": "--" if arrow.is_correlation else "-",
        "patchA": boxes[arrow.start].get_bbox_patch(),
        "patchB": boxes[arrow.end].get_bbox_patch(),
        "connectionstyle": f"arc3,rad={bend}",
        "color": QUIET,
        "linewidth": 0.8,
    }
    ax.annotate("", end, start, arrowprops=style, zorder=4)
    if value is not None:
        # The number goes towards the end that is not the latent, where arrows are farthest apart,
        # or to the middle of an arc.
        along = 0.5 if bend else 0.62 if arrow.start.column == _LATENT else 0.38
        aside = -np.sign(bend) * 0.072 * down
        ax.text(
            start[0] + along * across + aside,
            start[1] + along * down,
            f"{value:.2f}",
            ha="center",
            va="center",
            fontsize="x-small",
            color=MODEL,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.8},
            zorder=5,
        )

"""The path diagram: causes on the left, then what is unobserved, then the answers."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.design.equation import Index
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.model import Graph
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.core.spatial.propensities import LAG
from hcm_pymc.results.plots.style import MODEL, OBSERVED, QUIET, panels, plain

_CAUSE, _HIDDEN, _ANSWER, _OWN = range(4)
Node = tuple[int, str]  # its column and its text


class _Arrow(NamedTuple):
    start: Node
    end: Node
    label: str | None = None  # of the one parameter that it stands for
    is_correlation: bool = False


def _into(end: Node, index: Index, labels: list[str]) -> Iterator[_Arrow]:
    """Give an arrow from each latent and, into what is unobserved, from each observed term."""
    for name in index.latents:
        own = [
            x
            for x, term in zip(labels, index.terms, strict=True)
            if any(name in y for y in term.products)
        ]
        yield _Arrow((_HIDDEN, name), end, own[0] if len(own) == 1 else None)
    for label, term in zip(labels, index.terms, strict=True):
        if end[0] == _HIDDEN and term.variables and not term.latents:
            yield _Arrow((_CAUSE, term.name.partition("@")[0]), end, label)


def _arrows(graph: Graph) -> Iterator[_Arrow]:
    design, designer = graph.design, graph.designer
    for name, index in design.latents.items():
        yield from _into((_HIDDEN, name), index, coefficient_labels(name, index))
    for outcome in graph.outcomes:
        end, causes = (_ANSWER, outcome.name), designer.causes[outcome.name]
        yield from _into(end, outcome.index, outcome.coefficients)
        yield from (_Arrow((_ANSWER, cause), end) for cause in causes)
        indices = (
            x for x in (outcome.index, outcome.equation.thresholds, outcome.equation.scale) if x
        )
        own = {x for index in indices for term in index.terms for x in term.variables}
        if own := own - {designer.readers[x].spec.column for x in causes}:
            yield _Arrow(
                (_OWN, f"{textwrap.fill(', '.join(sorted(own)), 30)}\0{outcome.name}"), end
            )
    if isinstance(graph, ClassGraph) and design.sites:
        end = _HIDDEN, f"{len(graph.classes.names)} classes"
        for criterion in graph.criteria:
            yield from (
                x._replace(label=None) for x in _into(end, criterion.index, criterion.coefficients)
            )
        yield from (_Arrow(end, (_ANSWER, name)) for name in design.sites.of)
    if LAG in graph.parameters.position:
        yield _Arrow((_HIDDEN, "neighbours'\npropensities"), (_ANSWER, graph.outcomes[0].name), LAG)
    names = list(design.latents)
    for a, b in ((a, b) for k, a in enumerate(names) for b in names[k + 1 :]):
        if (label := correlation_label(a, b)) in graph.parameters.free:
            yield _Arrow((_HIDDEN, a), (_HIDDEN, b), label, True)
    for pair in graph.spec.correlate:
        ends = ((_HIDDEN, x) if x in names else (_ANSWER, x.partition("@")[0]) for x in pair)
        yield _Arrow(next(ends), next(ends), None, True)


def _layout(nodes: list[Node], arrows: list[_Arrow]) -> tuple[dict[Node, Any], float]:
    """Spread each column evenly, in the order of the unobserved nodes that it is linked to."""
    columns = [[x for x in nodes if x[0] == k] for k in range(4)]
    height, places = float(max(map(len, columns))), dict[Node, Any]()

    def pull(node: Node) -> float:
        linked = [y for x in arrows if node in x[:2] for y in x[:2] if y[0] == _HIDDEN]
        return float(np.mean([places[x][1] for x in linked])) if linked else height

    for k in (_HIDDEN, _CAUSE, _ANSWER):
        ordered = columns[k] if k == _HIDDEN else sorted(columns[k], key=pull)
        places |= {x: (k, (row + 0.5) * height / len(ordered)) for row, x in enumerate(ordered)}
    return places | {
        x.start: (_OWN, places[x.end][1]) for x in arrows if x.start[0] == _OWN
    }, height


def plot_paths(graph: Graph, values: Mapping[str, float], ax: Any) -> Any:
    """Draw it, with the value beside each arrow that stands for one parameter."""
    arrows = list(dict.fromkeys(_arrows(graph)))
    known = [
        *((_HIDDEN, x) for x in graph.design.latents),
        *((_ANSWER, x) for x in graph.design.equations),
    ]
    nodes = list(dict.fromkeys([*known, *(node for x in arrows for node in x[:2])]))
    (places, height), used = _layout(nodes, arrows), sorted({x[0] for x in nodes})
    places = {node: (used.index(x), y) for node, (x, y) in places.items()}
    (ax,) = panels(1, ax, (2.6 * len(used), 0.62 * height + 0.4))
    ax.set(xlim=(-0.5, len(used) - 0.4), ylim=(height, 0))
    ax.set_axis_off()
    boxes, main = {}, [x.label for x in graph.spec.outcomes]
    for node in nodes:
        is_main = node[0] == _ANSWER and node[1] in main
        box = {"boxstyle": "ellipse,pad=0.4" if node[0] == _HIDDEN else "square,pad=0.35"}
        box |= {
            "facecolor": OBSERVED if node[0] == _HIDDEN else "white",
            "edgecolor": MODEL if is_main else QUIET,
        }
        text = plain(node[1].partition("\0")[0])
        boxes[node] = ax.text(
            *places[node], text, ha="center", va="center", bbox=box, fontsize="small"
        )
    for start, end, label, is_correlation in arrows:
        first, last = np.array(places[start]), np.array(places[end])
        bend = 0.6 * np.sign(last[1] - first[1]) * (start[0] == end[0])
        bend = (bend or 0.2) if is_correlation else -bend
        style: dict[str, Any] = {
            "arrowstyle": "<|-|>" if is_correlation else "-|>",
            "linestyle": "--" if is_correlation else "-",
        }
        style |= {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        style |= {"connectionstyle": f"arc3,rad={bend}", "color": QUIET, "linewidth": 0.8}
        ax.annotate("", last, first, arrowprops=style, zorder=4)
        if label and label in values:
            # Arrows are farthest apart at the end that is not the latent.
            along = 0.5 if bend else 0.62 if start[0] == _HIDDEN else 0.38
            aside = -np.sign(bend) * np.sign(last[1] - first[1]) * 0.072 * abs(last[1] - first[1])
            where = first + along * (last - first) + [aside, 0]
            blank = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
            ax.text(
                *where,
                f"{values[label]:.2f}",
                ha="center",
                va="center",
                fontsize="x-small",
                color=MODEL,
                bbox=blank,
                zorder=5,
            )
    return ax.figure

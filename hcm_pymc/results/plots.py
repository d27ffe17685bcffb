"""The figure of the posterior predictive check."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError
from hcm_pymc.graph.graph import Graph
from hcm_pymc.results.predict import pick_outcome
from hcm_pymc.spec.outcomes import Count, as_tuple

_BINS = 12
_OBSERVED, _MODEL = "#c9d6e3", "#b2182b"


def plot_ppc(graph: Graph, replicates: Iterable[dict[str, Array]], outcome: Any, ax: Any) -> Any:
    """Draw each outcome's observed shares against the 95% interval of the replicated ones."""
    import matplotlib.pyplot as plt

    every = [x.label for x in (*graph.spec.outcomes, *graph.spec.indicators)]
    names = every if outcome is None else [pick_outcome(graph, x) for x in as_tuple(outcome)]
    if ax is not None and np.size(ax) < len(names):
        raise SpecificationError(
            f"ax has {np.size(ax)} Axes for {len(names)} outcomes. Give one each, or use outcome=."
        )
    equations = [graph.design.equations[name] for name in names]
    edges = [_edges(equation) for equation in equations]
    shares = [
        [_shares(replicate[name], bins) for name, bins in zip(names, edges, strict=True)]
        for replicate in replicates
    ]
    if ax is None:
        rows = math.ceil(len(names) / 4)
        columns = math.ceil(len(names) / rows)
        size = (max(3.0 * columns, 5.0), 2.5 * rows + 0.8)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(names))]
    else:
        axes = list(np.ravel(ax))
    for k, equation in enumerate(equations):
        _panel(axes[k], equation, edges[k], np.array([replicate[k] for replicate in shares]))
    if ax is None:
        figure.suptitle("Posterior predictive check")
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
        )
    else:
        axes[0].legend(frameon=False)
    return axes[0].figure


def _edges(equation: Equation) -> Array:
    if equation.levels:
        return np.linspace(-0.5, len(equation.levels) - 0.5, len(equation.levels) + 1)
    if isinstance(equation.spec, Count):
        most = np.quantile(equation.answers[equation.answered], 0.99, method="higher")
        width = max(1, math.ceil((most + 1) / (_BINS + 4)))
        return np.arange(0, most + 2 * width, width) - 0.5
    return np.histogram_bin_edges(equation.answers[equation.answered], _BINS)


def _shares(answers: Array, edges: Array) -> Array:
    """Give the share of each bin. The outer bins take in all that lies beyond them.

    For a ranking it is each alternative's share of the first places.
    """
    if answers.ndim == 2:
        ranks = answers[~np.isnan(answers).all(axis=1)]
        first = ranks == np.nanmin(ranks, axis=1, keepdims=True)
        return np.asarray((first / first.sum(axis=1, keepdims=True)).mean(axis=0))
    given = answers[~np.isnan(answers)]
    return np.histogram(np.clip(given, edges[0], edges[-1]), edges)[0] / len(given)


def _panel(ax: Any, equation: Equation, edges: Array, replicated: Array) -> None:
    middles, observed = (edges[:-1] + edges[1:]) / 2, _shares(equation.answers, edges)
    low, median, high = np.quantile(replicated, [0.025, 0.5, 0.975], axis=0)
    width = np.diff(edges) * (0.75 if equation.levels else 0.95)
    ax.bar(middles, observed, width, color=_OBSERVED, label="observed")
    errors, label = (median - low, high - median), "model: median and 95% interval"
    ax.errorbar(
        middles, median, errors, fmt="o", color=_MODEL, markersize=3, capsize=3, label=label
    )
    if equation.levels:
        texts = [str(level) for level in equation.levels]
        slanted = {"rotation": 30, "ha": "right"} if len("".join(texts)) > 22 else {}
        ax.set_xticks(middles, texts, parse_math=False, **slanted)
    elif isinstance(equation.spec, Count):
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_title(equation.name, fontsize="medium", parse_math=False)
    ax.set_ylabel("share of first places" if equation.answers.ndim == 2 else "share of answers")
    ax.spines[["top", "right"]].set_visible(False)

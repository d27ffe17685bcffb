"""The figure of a predictive check."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.core.model import Graph
from hcm_pymc.results.checks import check
from hcm_pymc.results.checks import replicate
from hcm_pymc.results.plots.style import MODEL, OBSERVED, QUIET, name_ticks, panels, plain, whiskers
from hcm_pymc.results.prediction.predict import pick_outcome
from hcm_pymc.results.checks.statistics import marks
from hcm_pymc.spec.outcomes import Count, as_tuple

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_BINS, _FARTHEST = 12, 8.0


def plot_ppc(
    fit: "Fit",
    outcome: Any = None,
    *,
    by: Any = None,
    coordinates: Any = None,
    draws: int = 200,
    ax: Any = None,
    random_seed: Any = 0,
) -> Any:
    """Plot each outcome's shares against those of simulated surveys, and then all of `check`.

    With `outcome`, a name or a list, or with `ax`, which holds an Axes for each outcome, it plots
    the shares alone. Returns the Matplotlib figure.
    """
    graph, table = fit._graph, None
    surveys = list(replicate.replicates(graph, fit._estimate, draws, random_seed))
    if outcome is None and ax is None:
        table = check.table(graph, surveys, fit._estimate.point, by, coordinates)
    return draw(graph, surveys, outcome, ax, "Posterior predictive check", table)


def draw(
    graph: Graph,
    surveys: Iterable[dict[str, Array]],
    outcome: Any,
    ax: Any,
    title: str,
    table: pd.DataFrame | None = None,
) -> Any:
    """Draw observed shares against the 95% interval of simulated ones, and any table of checks."""
    every = [x.label for x in (*graph.spec.outcomes, *graph.spec.indicators)]
    names = every if outcome is None else [pick_outcome(graph, x) for x in as_tuple(outcome)]
    equations = [graph.design.equations[name] for name in names]
    weights = [graph.design.weights[x.person] for x in equations]
    further = (
        []
        if table is None
        else [_calibration] * ("calibration" in set(table["check"])) + [_overview]
    )
    axes = panels(len(names) + len(further), ax, (3.2, 2.6), "outcomes")
    shares = [
        [_shares(x, own[x.name], w) for x, w in zip(equations, weights, strict=True)]
        for own in surveys
    ]
    for k, equation in enumerate(equations):
        _panel(
            axes[k],
            equation,
            _shares(equation, equation.answers, weights[k]),
            np.array([x[k] for x in shares]),
        )
    for panel, own in zip(further, axes[len(names) :], strict=True):
        panel(own, table)
    figure = axes[0].figure
    if ax is None:
        figure.suptitle(title)
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
        )
    else:
        axes[0].legend(frameon=False)
    return figure


def _edges(equation: Equation) -> Array:
    if equation.levels:
        return np.linspace(-0.5, len(equation.levels) - 0.5, len(equation.levels) + 1)
    if isinstance(equation.spec, Count):
        most = np.quantile(equation.answers[equation.answered], 0.99, method="higher")
        width = max(1, math.ceil((most + 1) / (_BINS + 4)))
        return np.arange(0, most + 2 * width, width) - 0.5
    return np.histogram_bin_edges(equation.answers[equation.answered], _BINS)


def _shares(equation: Equation, answers: Array, weights: Array) -> Array:
    """Give the share of each level or bin. The outer bins take in all that lies beyond them."""
    if equation.levels:
        sums = weights @ marks(equation, answers)
    else:
        edges, given = _edges(equation), ~np.isnan(answers)
        sums = np.histogram(
            np.clip(answers[given], edges[0], edges[-1]), edges, weights=weights[given]
        )[0]
    return np.asarray(sums / sums.sum())


def _panel(ax: Any, equation: Equation, observed: Array, replicated: Array) -> None:
    edges = _edges(equation)
    middles, width = (
        (edges[:-1] + edges[1:]) / 2,
        np.diff(edges) * (0.75 if equation.levels else 0.95),
    )
    low, median, high = np.quantile(replicated, [0.025, 0.5, 0.975], axis=0)
    ax.bar(middles, observed, width, color=OBSERVED, label="observed")
    errors, label = (median - low, high - median), "model: median and 95% interval"
    ax.errorbar(middles, median, errors, fmt="o", color=MODEL, markersize=3, capsize=3, label=label)
    if equation.levels:
        name_ticks(ax, middles, equation.levels)
    elif isinstance(equation.spec, Count):
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_title(plain(equation.name), fontsize="medium")
    ax.set_ylabel("share of first places" if equation.answers.ndim == 2 else "share of answers")


def _calibration(ax: Any, table: Any) -> None:
    own = table[table["check"] == "calibration"]
    middles = own["expected"]
    ax.axline((0, 0), slope=1, color=OBSERVED)
    ax.errorbar(middles, middles, whiskers(own, "expected"), fmt="none", color=MODEL, capsize=2)
    ax.plot(middles, own["observed"], "o", color=QUIET, markersize=4)
    ax.set(xlabel="predicted probability", ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))
    ax.set_title("calibration", fontsize="medium")


def _overview(ax: Any, table: Any) -> None:
    places, names = pd.factorize(table["check"])
    heights = places + 0.25 * np.sin(2.4 * np.arange(len(places)))
    z, flag = table["z"].clip(-_FARTHEST, _FARTHEST), table["flag"]
    ax.axvspan(-1.96, 1.96, color=OBSERVED, linewidth=0)
    ax.plot(z[~flag], heights[~flag], "o", color=QUIET, markersize=2.5)
    ax.plot(z[flag], heights[flag], "x", color=MODEL, markersize=4)
    ax.set_yticks(
        range(len(names)), [name.replace(" auto", "\nauto") for name in names], fontsize="small"
    )
    ax.set(xlabel="observed less expected, in sds", xlim=(-8.5, 8.5), ylim=(len(names) - 0.5, -0.5))
    ax.set_title(f"{flag.sum()} of {len(flag)} checks flagged", fontsize="medium")

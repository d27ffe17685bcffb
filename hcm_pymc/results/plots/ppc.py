"""The figure of a prior or posterior predictive check, for `Model.plot_prior` and `Fit.plot_ppc`.

Each outcome has a panel. Bars show the observed share of each level, or of each bin of a number,
and points with whiskers show the median and the 95% interval of that share over simulated surveys.
Two more panels may summarise the table of `Fit.check`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError, warn
from hcm_pymc.results.arguments import AxesLike, CoordinateColumns, Names, Seed
from hcm_pymc.results.checks import check, replicate
from hcm_pymc.results.checks.statistics import Answers, one_hot
from hcm_pymc.results.plots.style import (
    MODEL,
    OBSERVED,
    QUIET,
    figure_of,
    name_ticks,
    panels,
    plain,
    whiskers,
)
from hcm_pymc.results.prediction.predict import pick_outcome
from hcm_pymc.results.state import FitState
from hcm_pymc.spec.records import as_tuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 12  # of the histogram of a number
_FARTHEST = 8.0  # the overview draws a larger z at this distance


def plot_ppc(
    state: FitState,
    outcome: Names | None,
    *,
    by: Names | None,
    coordinates: CoordinateColumns | None,
    draws: int,
    ax: AxesLike | None,
    random_seed: Seed,
) -> Figure:
    """Simulate surveys from the fit, and plot the check; see `Fit.plot_ppc`."""
    core, table = state.core, None
    if (outcome is not None or ax is not None) and (by is not None or coordinates is not None):
        warn(
            "by= and coordinates= add to the overview of all checks, which plot_ppc leaves out if "
            "it is given outcome= or ax=. Drop those, or use fit.check."
        )
    surveys = list(replicate.replicates(core, state.estimate, draws, random_seed))
    if outcome is None and ax is None:
        table = check.table(core, surveys, state.estimate.point, by, coordinates)
    return draw(core, surveys, outcome, ax, "Posterior predictive check", table)


def draw(
    core: ModelCore,
    surveys: Iterable[Answers],
    outcome: Names | None,
    ax: AxesLike | None,
    title: str,
    table: pd.DataFrame | None = None,
) -> Figure:
    """Draw observed shares against simulated ones, for the named outcomes or else for all.

    A `table` of checks adds an overview of its rows, and a panel of any calibration among them.
    """
    every = [x.label for x in (*core.spec.outcomes, *core.spec.indicators)]
    names = every if outcome is None else [pick_outcome(core, x) for x in as_tuple(outcome)]
    if not names:
        raise SpecificationError("outcome= is empty. Leave it out to plot all the outcomes.")
    equations = [core.design.equations[name] for name in names]
    summaries = []
    if table is not None:
        has_calibration = "calibration" in set(table["check"])
        summaries = [_draw_calibration, _draw_overview] if has_calibration else [_draw_overview]
    axes = panels(len(names) + len(summaries), ax, (3.2, 2.6), "outcomes")
    weights = core.design.weights
    # simulated[s][k] has the shares of outcome k in survey s. The surveys can be read only once.
    simulated = [[_shares(x, survey[x.name], weights) for x in equations] for survey in surveys]
    for k, equation in enumerate(equations):
        observed = _shares(equation, equation.answers, weights)
        _draw_shares(axes[k], equation, observed, np.array([x[k] for x in simulated]))
    for draw_summary, panel in zip(summaries, axes[len(names) :], strict=True):
        draw_summary(panel, table)
    figure = figure_of(axes[0])
    if ax is None:
        figure.suptitle(title)
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    else:
        axes[0].legend(frameon=False)
    return figure


def _edges(equation: Equation) -> Array:
    """Give the edges of the bars: around each level, around whole numbers, or of equal bins."""
    if equation.levels:
        return np.linspace(-0.5, len(equation.levels) - 0.5, len(equation.levels) + 1)
    if outcome_model(equation).support().is_discrete:
        most = np.quantile(equation.answers[equation.answered], 0.99, method="higher")
        width = max(1, math.ceil((most + 1) / (_BINS + 4)))
        return np.arange(0, most + 2 * width, width) - 0.5
    return np.histogram_bin_edges(equation.answers[equation.answered], _BINS)


def _shares(equation: Equation, answers: Array, person_weights: Array) -> Array:
    """Give the share of each level or bin. The outer bins take in all that lies beyond them."""
    weights = person_weights[equation.person]
    if equation.levels:
        sums = weights @ one_hot(equation, answers)
    else:
        edges, given = _edges(equation), ~np.isnan(answers)
        clipped = np.clip(answers[given], edges[0], edges[-1])
        sums = np.histogram(clipped, edges, weights=weights[given])[0]
    return np.asarray(sums / sums.sum())


def _draw_shares(ax: Axes, equation: Equation, observed: Array, simulated: Array) -> None:
    """Draw the (bars,) observed shares against the (surveys, bars) simulated ones."""
    edges = _edges(equation)
    middles = (edges[:-1] + edges[1:]) / 2
    width = np.diff(edges) * (0.75 if equation.levels else 0.95)
    low, median, high = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    ax.bar(middles, observed, width, color=OBSERVED, label="observed")
    errors, label = (median - low, high - median), "model: median and 95% interval"
    ax.errorbar(middles, median, errors, fmt="o", color=MODEL, markersize=3, capsize=3, label=label)
    if equation.levels:
        name_ticks(ax, middles, equation.levels)
    elif outcome_model(equation).support().is_discrete:
        ax.locator_params("x", integer=True)
    ax.set_title(plain(equation.name), fontsize="medium")
    ax.set_ylabel("share of first places" if equation.answers.ndim == 2 else "share of answers")


def _draw_calibration(ax: Axes, table: pd.DataFrame) -> None:
    """Draw the observed frequency in each bin of probability against the simulated ones."""
    rows = table[table["check"] == "calibration"]
    middles = rows["expected"]
    ax.axline((0, 0), slope=1, color=OBSERVED)
    ax.errorbar(middles, middles, whiskers(rows, "expected"), fmt="none", color=MODEL, capsize=2)
    ax.plot(middles, rows["observed"], "o", color=QUIET, markersize=4)
    ax.set(xlabel="predicted probability", ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))
    ax.set_title("calibration", fontsize="medium")


def _draw_overview(ax: Axes, table: pd.DataFrame) -> None:
    """Draw the z of every row of the table, on a line for each kind of check."""
    places, names = pd.factorize(table["check"])
    # The sine jitters the points, in the same way each time.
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

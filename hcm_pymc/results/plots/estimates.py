"""Figures of what a fit has estimated: coefficients, latent densities, classes and scenarios.

Each function draws the figure of the method of `Fit` that has its name, which describes it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hcm_pymc.core.new_effects import even_normals
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.results import classes, summary
from hcm_pymc.results.arguments import AxesLike, Names
from hcm_pymc.results.checks.statistics import one_hot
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
from hcm_pymc.results.prediction.predict import main_outcomes
from hcm_pymc.results.report import equations_of
from hcm_pymc.results.state import FitState
from hcm_pymc.spec.records import as_tuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A latent's density is a smoothed histogram of so many simulated people, in so many bins.
_PEOPLE, _BINS = 16_384, 160


def plot_coefficients(state: FitState, like: Names | None, ax: Axes | None) -> Figure:
    """Plot the estimates whose labels hold a text in `like`, with 95% intervals, by equation."""
    parameters, headings = state.core.parameters, equations_of(state.core)
    if like is None:
        free = [label for label in headings if label in parameters.free]
        labels = [x for x in free if parameters.by_label[x].role != "cut point"]
        labels = [x for x in labels if not parameters.by_label[x].is_effect]
        labels = labels or list(parameters.free)
    else:
        texts = as_tuple(like)
        if absent := [text for text in texts if not any(text in label for label in headings)]:
            raise SpecificationError(
                f"No label holds {listing(absent)}. fit.params lists them all."
            )
        labels = [label for label in headings if any(text in label for text in texts)]
    if not labels:
        raise SpecificationError("like= is empty. Leave it out to plot all the coefficients.")
    table = summary.table(state.core, state.estimate, 0.95).loc[labels]
    groups = [headings[label] for label in labels]
    # `places` is each label's height. The first label of an equation has more space above it.
    is_first = np.array([k == 0 or groups[k - 1] != x for k, x in enumerate(groups)])
    places = np.arange(len(labels)) + 0.6 * is_first.cumsum()
    (ax,) = panels(1, ax, (7.0, 0.24 * places[-1] + 0.6))
    ax.axvline(0, color=OBSERVED)
    ax.errorbar(
        table["estimate"],
        places,
        xerr=whiskers(table, "estimate"),
        fmt="o",
        color=MODEL,
        markersize=4,
    )
    for place in places[is_first][1:]:
        ax.axhline(place - 0.8, color="0.9", linewidth=0.8)
    ax.set_yticks(places, [plain(x) for x in labels], fontsize="small")
    ax.set(xlabel="estimate and 95% interval", ylim=(places[-1] + 0.8, places[0] - 0.8))
    return figure_of(ax)


def plot_latents(state: FitState, draws: int, ax: AxesLike | None) -> Figure:
    """Plot each latent's density in the population, with its 95% band, against a normal one."""
    from scipy.ndimage import gaussian_filter1d  # slow to import

    core, sample = state.core, state.sample(draws, 0.95)
    if not core.design.latents:
        raise SpecificationError("This model has no latents. For classes, use fit.plot_classes().")
    # Each simulated person has the causes of a real one, who is picked in proportion to weight.
    cumulative = core.design.weights.cumsum() / core.design.weights.sum()
    persons = np.searchsorted(cumulative, (np.arange(_PEOPLE) + 0.5) / _PEOPLE)
    structure = core.structure.of({k: x.taken(persons) for k, x in core.design.latents.items()})
    errors = structure.errors(even_normals(_PEOPLE, structure.size).T)
    drawn = [structure.latents(core.parameters.values(x), errors) for x in sample.points]
    axes = panels(len(structure.names), ax, (3.6, 2.8), "latents")
    for name, panel in zip(structure.names, axes, strict=True):
        values = np.array([x[name] for x in drawn])  # (points, people)
        mean, sd = sample.estimate(values.mean(axis=1)), sample.estimate(values.std(axis=1))
        # A skew moves a latent's mean, which has no meaning. So the band shows the shape alone.
        values += mean - values.mean(axis=1, keepdims=True)
        edges = mean + sd * np.linspace(-4.5, 4.5, _BINS + 1)
        counts = np.array([np.histogram(x, edges)[0] for x in values]) / _PEOPLE / np.diff(edges)
        densities, x = gaussian_filter1d(counts, 2.5, axis=1), (edges[1:] + edges[:-1]) / 2
        low, high = np.quantile(densities, [0.025, 0.975], axis=0)
        panel.fill_between(x, low, high, color=OBSERVED, label="95% band")
        panel.plot(x, sample.estimate(densities), color=MODEL, label="model")
        normal = np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        panel.plot(x, normal, "--", color=QUIET, linewidth=1, label="normal")
        panel.set(xlabel=plain(name), ylabel="density")
    axes[0].legend(frameon=False, fontsize="small")
    return figure_of(axes[0])


def plot_classes(state: FitState, ax: AxesLike | None) -> Figure:
    """Plot the size of each class, and how its members answered."""
    table, members = classes.shares(state, 200), classes.posterior_probabilities(state).to_numpy()
    design = state.core.design
    assert design.class_units
    names = [x for x in main_outcomes(state.core) if x in design.class_units.of]
    axes, places = panels(1 + len(names), ax, (3.8, 0.4 * len(table) + 1.8)), np.arange(len(table))
    axes[0].barh(
        places,
        table["share"],
        xerr=whiskers(table, "share"),
        color=OBSERVED,
        ecolor=MODEL,
        capsize=3,
    )
    axes[0].set(xlabel="share of the sample, with 95% interval")
    for name, panel in zip(names, axes[1:], strict=True):
        equation = design.equations[name]
        rows = equation.answered
        # Each answer counts towards each class by its probability: (classes, answers).
        weights = (
            members[design.class_units.of[name][rows]].T * design.weights[equation.person[rows]]
        )
        values = (
            one_hot(equation, equation.answers) if equation.levels else equation.answers[:, None]
        )
        means, left = weights @ values[rows] / weights.sum(axis=1, keepdims=True), 0.0
        for level, column in zip(equation.levels or [name], means.T, strict=True):
            panel.barh(places, column, left=left, label=plain(level))
            left = left + column
        panel.set(xlabel=plain(f"{'answers to' if equation.levels else 'mean of'} {name}"))
        if equation.levels:
            panel.legend(
                frameon=False,
                fontsize="small",
                ncols=3,
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
            )
    for k, panel in enumerate(axes):
        is_leftmost = k % 4 == 0
        panel.set_yticks(places, [plain(x) if is_leftmost else "" for x in table.index])
        panel.invert_yaxis()
    return figure_of(axes[0])


def plot_scenario(table: pd.DataFrame, relative: bool, ax: AxesLike | None) -> Figure:
    """Plot the table of `Fit.scenario`: the shares before and after, and their change."""
    rows = table.index.to_frame().astype(str).to_dict("records")
    names = [", ".join([row.pop("level"), *(f"{k}={x}" for k, x in row.items())]) for row in rows]
    shares, change = panels(2, ax, (max(3.6, 0.5 * len(table)), 3.0))
    places = np.arange(len(table))
    shares.bar(places - 0.2, table["before"], 0.4, color=OBSERVED, label="before")
    shares.bar(places + 0.2, table["after"], 0.4, color=QUIET, label="after")
    shares.set_ylabel("share" if len(table.index.unique("level")) > 1 else "mean")
    shares.legend(frameon=False)
    change.axhline(0, color=OBSERVED)
    change.errorbar(
        places, table["change"], whiskers(table, "change"), fmt="o", color=MODEL, capsize=3
    )
    kind = "relative change" if relative else "change"
    change.set(ylabel=f"{kind}, with its interval", xlim=(-0.6, len(table) - 0.4))
    for panel in (shares, change):
        name_ticks(panel, places, names)
    return figure_of(shares)

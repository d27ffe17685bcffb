"""Figures of what a fit has estimated."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.results.plots.style import MODEL, OBSERVED, QUIET, name_ticks, panels, plain, whiskers
from hcm_pymc.results.prediction.population import even_normals
from hcm_pymc.results.prediction.predict import main_outcomes
from hcm_pymc.results.report import equations_of
from hcm_pymc.results.checks.statistics import marks

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_PEOPLE, _BINS = 16_384, 160


def plot_coefficients(fit: "Fit", like: str | None = None, *, ax: Any = None) -> Any:
    """Plot the estimates and their 95% intervals, by equation. Returns the Matplotlib figure.

    `like` keeps the labels that hold this text. By default it is all free ones but cut points.
    """
    parameters, headings = fit._graph.parameters, equations_of(fit._graph)
    usual = [
        x for x in headings if x in parameters.free and parameters.by_label[x].role != "cut point"
    ]
    if not (
        labels := (usual or parameters.free) if like is None else [x for x in headings if like in x]
    ):
        raise SpecificationError(f"No label holds {show(like)}. fit.params lists them all.")
    table, groups = fit.summary().loc[labels], [headings[x] for x in labels]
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
    return ax.figure


def plot_latents(fit: "Fit", *, draws: int = 100, ax: Any = None) -> Any:
    """Plot each latent's density in the population, with its 95% band, against a normal one.

    Returns the Matplotlib figure.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import

    graph, sample = fit._graph, fit._sample(draws, 0.95)
    if not graph.design.latents:
        raise SpecificationError("This model has no latents. For classes, use fit.plot_classes().")
    shares = graph.design.weights.cumsum() / graph.design.weights.sum()
    persons = np.searchsorted(shares, (np.arange(_PEOPLE) + 0.5) / _PEOPLE)
    structure = graph.structure.of({k: x.taken(persons) for k, x in graph.design.latents.items()})
    errors = structure.errors(even_normals(_PEOPLE, structure.size).T)
    drawn = [structure.latents(graph.parameters.values(x), errors) for x in sample.points]
    axes = panels(len(structure.names), ax, (3.6, 2.8), "latents")
    for name, own in zip(structure.names, axes, strict=True):
        each = np.array([x[name] for x in drawn])
        mean, sd = sample.estimate(each.mean(axis=1)), sample.estimate(each.std(axis=1))
        each += mean - each.mean(axis=1, keepdims=True)  # a skew moves it, but it means nothing
        edges = mean + sd * np.linspace(-4.5, 4.5, _BINS + 1)
        counts = np.array([np.histogram(x, edges)[0] for x in each]) / _PEOPLE / np.diff(edges)
        densities, x = gaussian_filter1d(counts, 2.5, axis=1), (edges[1:] + edges[:-1]) / 2
        own.fill_between(
            x, *np.quantile(densities, [0.025, 0.975], axis=0), color=OBSERVED, label="95% band"
        )
        own.plot(x, sample.estimate(densities), color=MODEL, label="model")
        normal = np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        own.plot(x, normal, "--", color=QUIET, linewidth=1, label="normal")
        own.set(xlabel=plain(name), ylabel="density")
    axes[0].legend(frameon=False, fontsize="small")
    return axes[0].figure


def plot_classes(fit: "Fit", *, ax: Any = None) -> Any:
    """Plot the size of each class, and how its members answered. Returns the Matplotlib figure."""
    table, members, design = fit.class_shares(), fit._members.to_numpy(), fit._graph.design
    assert design.sites
    names = [x for x in main_outcomes(fit._graph) if x in design.sites.of]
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
    for name, own in zip(names, axes[1:], strict=True):
        equation = design.equations[name]
        rows = equation.answered
        weights = members[design.sites.of[name][rows]].T * design.weights[equation.person[rows]]
        values = marks(equation, equation.answers) if equation.levels else equation.answers[:, None]
        means, left = weights @ values[rows] / weights.sum(axis=1, keepdims=True), 0.0
        for level, column in zip(equation.levels or [name], means.T, strict=True):
            own.barh(places, column, left=left, label=plain(level))
            left = left + column
        own.set(xlabel=plain(f"{'answers to' if equation.levels else 'mean of'} {name}"))
        if equation.levels:
            own.legend(
                frameon=False,
                fontsize="small",
                ncols=3,
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
            )
    for k, own in enumerate(axes):
        own.set_yticks(places, [plain(x) * (k % 4 == 0) for x in table.index])
        own.invert_yaxis()
    return axes[0].figure


def plot_scenario(fit: "Fit", data: Any = None, *, ax: Any = None, **others: Any) -> Any:
    """Plot the shares before and after a `scenario`, and their change. Returns the figure."""
    table = fit.scenario(data, **others)
    rows = table.index.to_frame().astype(str).to_dict("records")
    names = [", ".join([row.pop("level"), *(f"{k}={x}" for k, x in row.items())]) for row in rows]
    (shares, change), places = (
        panels(2, ax, (max(3.6, 0.5 * len(table)), 3.0)),
        np.arange(len(table)),
    )
    shares.bar(places - 0.2, table["before"], 0.4, color=OBSERVED, label="before")
    shares.bar(places + 0.2, table["after"], 0.4, color=QUIET, label="after")
    shares.set_ylabel("share" if len(table.index.unique("level")) > 1 else "mean")
    shares.legend(frameon=False)
    change.axhline(0, color=OBSERVED)
    change.errorbar(
        places, table["change"], whiskers(table, "change"), fmt="o", color=MODEL, capsize=3
    )
    change.set(ylabel="change, with its interval", xlim=(-0.6, len(table) - 0.4))
    for own in (shares, change):
        name_ticks(own, places, names)
    return shares.figure

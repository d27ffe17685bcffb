"""The figure of `Fit.plot_profile`: a profile, its interval, and the parabola of Wald's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc.results.covariance import kind_of, sds_of
from hcm_pymc.results.plots.style import MODEL, OBSERVED, QUIET, figure_of, panels, plain
from hcm_pymc.results.profile_record import Profile
from hcm_pymc.results.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_profile(state: FitState, profile: Profile, se: str | None, ax: Axes | None) -> Figure:
    """Plot the statistic against the value that is held."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    sds = sds_of(state.estimate, kind_of(state.estimate, se))
    sd = dict(zip(state.core.parameters.labels, sds, strict=True)).get(profile.label, np.nan)
    (ax,) = panels(1, ax, (5.5, 3.2))
    values, first = np.unique(profile.table.index.to_numpy(), return_index=True)
    statistics = profile.table["statistic"].to_numpy()[first]
    x = np.linspace(values[0], values[-1], 200)
    lower, upper = profile.interval
    name = f"{100 * profile.prob:g}% interval, {lower:.3g} to {upper:.3g}"
    margin = 0.03 * (np.ptp(values) or 1.0)
    limits = values[0] - margin, values[-1] + margin
    ax.axvspan(*np.clip(profile.interval, *limits), color=OBSERVED, alpha=0.5, lw=0, label=name)
    ax.axhline(profile.critical, color=QUIET, linewidth=0.8)
    if len(values) > 1:
        ax.plot(x, PchipInterpolator(values, statistics)(x), color=MODEL, label="profile")
    ax.plot(values, statistics, "o", color=MODEL, markersize=3)
    if sd > 0:
        wald = ((x - profile.estimate) / sd) ** 2
        ax.plot(x, wald, "--", color=QUIET, linewidth=1, label="from the sd")
    top = 1.08 * max(statistics.max(), profile.critical)
    height = "log-likelihood" if "loglik" in profile.table else "log-posterior"
    ax.set(
        xlabel=plain(profile.label),
        ylabel=f"twice the drop in {height}" + ", scaled" * (profile.inflation != 1),
        xlim=limits,
        ylim=(min(statistics.min(), 0.0) - 0.03 * top, top),
    )
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure_of(ax)

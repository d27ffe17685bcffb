"""The colours of the figures, and helpers that make their panels and labels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError
from hcm_pymc.results.arguments import AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Pale blue for the data and for backgrounds, red for the model, and slate for lesser marks.
OBSERVED, MODEL, QUIET = "#c9d6e3", "#b2182b", "#5b7085"


def panels(
    count: int, ax: AxesLike | None, size: tuple[float, float], noun: str = "panels"
) -> list[Axes]:
    """Give `count` Axes: the first of the analyst's `ax`, or else those of a new figure.

    A new figure has up to four panels in a row, each of `size` (width, height) in inches. `noun`
    says in the error for too few Axes what each is for.
    """
    import matplotlib.pyplot as plt

    if ax is not None:
        given = _axes_in(ax, count)
        if len(given) < count:
            raise SpecificationError(f"ax has {len(given)} Axes for {count} {noun}. Give one each.")
        axes = given[:count]
    else:
        rows = math.ceil(count / 4)
        columns = math.ceil(count / rows)
        inches = max(size[0] * columns, 5.0), size[1] * rows + 0.6
        figure = plt.figure(figsize=inches, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[[x for x in ("top", "right") if x in panel.spines]].set_visible(False)
    return axes


def _axes_in(ax: object, count: int) -> list[Axes]:
    """List the Axes in ``ax=``: one, a list or dict of them, a Figure, or a Figure with its Axes.

    A Figure that has none gets `count` of them, side by side.
    """
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    if isinstance(ax, Axes):
        return [ax]
    if isinstance(ax, tuple) and len(ax) == 2 and isinstance(ax[0], Figure):
        return _axes_in(ax[1], count)  # what plt.subplots returns
    if isinstance(ax, Figure | SubFigure):
        return ax.get_axes() or [ax.add_subplot(1, count, k + 1) for k in range(count)]
    if isinstance(ax, list | tuple | np.ndarray | np.flatiter | Mapping):
        parts = ax.values() if isinstance(ax, Mapping) else ax
        return [found for part in parts for found in _axes_in(part, count)]
    raise SpecificationError(
        f"ax= takes Matplotlib Axes, and was given a {type(ax).__name__}. Make them with "
        "figure, ax = plt.subplots(), or leave ax= out for a new figure."
    )


def figure_of(ax: Axes) -> Figure:
    """Give the figure that holds a panel. For Axes in a subfigure, it is that subfigure."""
    return cast("Figure", ax.figure)


def plain(text: object) -> str:
    """Keep a dollar sign in the analyst's text from starting a formula."""
    return str(text).replace("$", r"\$")


def name_ticks(ax: Axes, places: ArrayLike, names: Iterable[object]) -> None:
    """Label the x axis, on a slant if the names are long."""
    texts = [plain(name) for name in names]
    if len("".join(texts)) > 22:
        ax.set_xticks(places, texts, rotation=30, ha="right")
    else:
        ax.set_xticks(places, texts)


def whiskers(table: pd.DataFrame, middle: str) -> Array:
    """Give the (2, rows) distances from a column to the ends of the interval, for `errorbar`.

    The ends are the two columns with names such as "2.5%".
    """
    return np.abs(table.filter(regex=r"^[\d.]+%$").to_numpy().T - table[middle].to_numpy())

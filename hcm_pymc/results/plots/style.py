"""What the figures share."""

import math
from typing import Any

import numpy as np

from hcm_pymc.errors import SpecificationError

OBSERVED, MODEL, QUIET = "#c9d6e3", "#b2182b", "#5b7085"


def panels(count: int, ax: Any, size: tuple[float, float], noun: str = "panels") -> list[Any]:
    """Give the analyst's Axes, or make a figure with up to four panels of a size in each row."""
    import matplotlib.pyplot as plt

    if ax is not None:
        if np.size(ax) < count:
            raise SpecificationError(
                f"ax has {np.size(ax)} Axes for {count} {noun}. Give one each."
            )
        axes = list(np.ravel(ax))[:count]
    else:
        rows = math.ceil(count / 4)
        columns = math.ceil(count / rows)
        inches = max(size[0] * columns, 5.0), size[1] * rows + 0.6
        figure = plt.figure(figsize=inches, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
    return axes


def plain(text: Any) -> str:
    """Keep a dollar sign in the analyst's text from starting a formula."""
    return str(text).replace("$", r"\$")


def name_ticks(ax: Any, places: Any, names: Any) -> None:
    """Label the x axis, on a slant if the names are long."""
    texts = [plain(name) for name in names]
    ax.set_xticks(
        places, texts, **({"rotation": 30, "ha": "right"} if len("".join(texts)) > 22 else {})
    )


def whiskers(table: Any, middle: str) -> Any:
    """Give the distances from a column to the ends of the interval, as `errorbar` takes them."""
    return np.abs(table.filter(regex=r"^[\d.]+%$").to_numpy().T - table[middle].to_numpy())

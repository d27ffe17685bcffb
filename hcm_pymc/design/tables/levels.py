"""Match the labels in a column with the levels or alternatives of an outcome."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column, canonical, factorize, folded
from hcm_pymc.errors import DataError, listing, show, warn
from hcm_pymc.spec.outcomes import Binary, Levelled

_MOST_UNDECLARED_LEVELS = 50


def match(
    table: Table,
    column: Column,
    known: Mapping[Any, int],
    missing: Iterable[Any] | None,
    argument: str,
) -> Array:
    """Give each row the position of its label, or NaN.

    `argument` is what declares the labels. `missing` is None for a column that holds no answers.
    """
    codes, labels = factorize(column, missing or ())
    exact = {canonical(label): position for label, position in known.items()}
    loose: dict[Any, set[int]] = {}
    for label, position in exact.items():
        loose.setdefault(folded(label), set()).add(position)
    respelt = [x for x in labels if x not in exact and len(loose.get(folded(x), ())) == 1]
    if wrong := [
        k for k, label in enumerate(labels) if label not in exact and label not in respelt
    ]:
        count, where = table.rows(np.isin(codes, wrong))
        strays = listing(sorted((labels[k] for k in wrong), key=str), 6)
        raise DataError(
            f"Column {show(column.name)} has {strays} in {count} {where}, but its {argument} are "
            f"{listing(known)}. Correct the rows, or add to {argument}=."
            + ("" if missing is None else f" If it means no answer, add missing=[{strays}].")
        )
    if respelt:
        warn(
            f"Column {show(column.name)} has {listing(respelt)}, read as the {argument} that "
            "differ only in letter case or spaces. Correct the spelling to silence this."
        )
    positions = [exact[label] if label in exact else min(loose[folded(label)]) for label in labels]
    return np.array([*positions, np.nan])[codes]


def find_levels(column: Column, spec: Levelled) -> tuple[Any, ...]:
    """Give the declared levels, or else those that the column shows beyond doubt."""
    if spec.levels is not None:
        return tuple(spec.levels)
    _, labels = factorize(column, spec.missing)
    name = show(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        absent = {canonical(code) for code in spec.missing}
        levels = [x for x in map(canonical, column.dtype.categories.tolist()) if x not in absent]
    elif all(isinstance(label, Real) for label in labels):
        levels = sorted(labels)
    else:
        raise DataError(
            f"Column {name} holds text ({listing(labels, 7)}), whose order is unknown. "
            "Give levels=[...], lowest first, and list what means no answer in missing=."
        )
    if isinstance(spec, Binary):
        return _two_levels(name, levels)
    if not 2 <= len(levels) <= _MOST_UNDECLARED_LEVELS:
        raise DataError(
            f"Column {name} has {len(levels)} distinct answers ({listing(levels, 4)}). An ordinal "
            f"outcome needs 2 to {_MOST_UNDECLARED_LEVELS}, unless levels= declares them. "
            "Otherwise use hcm.Continuous, or leave the column out."
        )
    if strays := _off_the_scale(levels):
        warn(
            f"Column {name} has {listing(strays)}, apart from its other answers, and they are "
            f"taken as levels. If they mean no answer, add missing=[{listing(strays)}]; "
            "if they are levels, say so with levels=."
        )
    return tuple(levels)


def _two_levels(name: str, levels: list[Any]) -> tuple[Any, ...]:
    if set(levels) <= {0, 1} or set(levels) > {0, 1}:
        return (0, 1)  # `match` names whatever else there is
    if len(levels) != 2:
        raise DataError(
            f"Column {name} has the answers {listing(levels, 6)}, but a binary outcome has two. "
            "Give levels=[no, yes] and list the rest in missing=, or use hcm.Ordinal."
        )
    if isinstance(levels[0], Real):
        warn(
            f"Column {name} is coded {listing(levels)}, and {levels[1]} is taken as yes. "
            "Say which is which with levels=[no, yes]."
        )
    return tuple(levels)


def _off_the_scale(levels: list[Any]) -> list[Any]:
    """Find codes such as -1 and 99 beside 1 to 5: those outside the longest unbroken run."""
    if not all(isinstance(level, int) for level in levels):
        return []
    step = min(b - a for a, b in pairwise(levels))
    runs = [[levels[0]]]
    for before, level in pairwise(levels):
        if level - before > step:
            runs.append([])
        runs[-1].append(level)
    scale = max(runs, key=lambda run: (len(run), run[0] >= 0))
    return [level for level in levels if level not in scale]

"""Find the levels of an ordinal or binary outcome, and match a column's labels with known ones.

The readers use `find_levels` once, on the model's own data. They use `match` on any data, to turn
answers into positions among the levels of an outcome or the alternatives of a choice.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.tables.literal import is_literal
from hcm_pymc.design.tables.no_answer import (
    advice_on_blanks,
    is_yes_before_no,
    no_answer_labels,
    stray_codes,
)
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.design.tables.text import is_blank
from hcm_pymc.design.tables.values import canonical, factorize, folded
from hcm_pymc.errors import DataError, listing, show, warn
from hcm_pymc.spec.outcomes import Levelled

_MOST_UNDECLARED_LEVELS = 50


def match(
    table: Table,
    column: Column,
    known: Mapping[Hashable, int],
    missing: Iterable[Hashable] | None,
    argument: str,
) -> Array:
    """Give each row the position that `known` has for its label, or NaN if it has no value.

    A label that differs from a known one only in letter case or outer spaces is accepted with a
    warning, and any other is an error. `argument` is the argument that declares the labels, such as
    "levels". `missing` has the codes for no answer, and is None if the column is no response.
    """
    codes, labels = factorize(column, missing or (), known)
    exact = {canonical(label): position for label, position in known.items()}
    by_spelling: dict[Hashable, set[int]] = {}
    for label, position in exact.items():
        by_spelling.setdefault(folded(label), set()).add(position)
    respelt = [x for x in labels if x not in exact and len(by_spelling.get(folded(x), ())) == 1]
    if wrong := [
        k for k, label in enumerate(labels) if label not in exact and label not in respelt
    ]:
        count, where = table.rows(np.isin(codes, wrong))
        unknown = listing(sorted((labels[k] for k in wrong), key=str), 6)
        raise DataError(
            f"Column {show(column.name)} has {unknown} in {count} {where}, but its {argument} are "
            f"{listing(known)}. Correct the rows, or add to {argument}=."
            + ("" if missing is None else f" If it means no answer, add missing=[{unknown}].")
        )
    if respelt:
        warn(
            f"Column {show(column.name)} has {listing(respelt)}, read as the {argument} that "
            "differ only in letter case or spaces. Correct the spelling to silence this."
        )
    positions = [
        exact[label] if label in exact else min(by_spelling[folded(label)]) for label in labels
    ]
    return np.array([*positions, np.nan])[codes]


def find_levels(column: Column, spec: Levelled) -> tuple[Hashable, ...]:
    """Give the levels, lowest first: as declared, or an ordered categorical's, or the numbers."""
    if spec.levels is not None:
        return tuple(spec.levels)
    _, labels = factorize(column, spec.missing)
    name = show(column.name)
    numeric = [label for label in labels if isinstance(label, int | float)]
    levels: Sequence[Hashable]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        absent = {canonical(code) for code in spec.missing}
        categories = map(canonical, column.dtype.categories.tolist())
        levels = [x for x in categories if x not in absent]
        levels = [x for x in levels if is_literal(column) or not is_blank(x)]
    elif len(numeric) == len(labels):
        levels = sorted(numeric)
    else:
        raise DataError(
            f"Column {name} holds text ({listing(labels, 7)}), whose order is unknown. "
            "Give levels=[...], lowest first, and list what means no answer in missing=."
            + advice_on_blanks(column)
        )
    if spec.is_binary:
        levels = _two_levels(column, levels)
        _check_labels(name, levels)
        return levels
    if not 2 <= len(levels) <= _MOST_UNDECLARED_LEVELS:
        raise DataError(
            f"Column {name} has {len(levels)} distinct answers ({listing(levels, 4)}). An ordinal "
            f"outcome needs 2 to {_MOST_UNDECLARED_LEVELS}, unless levels= declares them. "
            "Otherwise use hcm.Continuous, or leave the column out."
        )
    _check_labels(name, levels)
    off_the_scale = {*_off_the_scale(levels), *stray_codes(levels, is_scale=True)}
    if outliers := [level for level in levels if level in off_the_scale]:
        warn(
            f"Column {name} has {listing(outliers)}, apart from its other answers, and they are "
            f"taken as levels. If they mean no answer, add missing=[{listing(outliers)}]; "
            "if they are levels, say so with levels=."
        )
    return tuple(levels)


def _check_labels(name: str, levels: Sequence[Hashable]) -> None:
    """Warn of labels that mean no answer, and of a yes that is below a no, in column `name`."""
    # In the very middle of a scale, "Not sure" is its neutral point.
    middle = levels[len(levels) // 2] if len(levels) % 2 else None
    suspects = no_answer_labels(levels)
    if suspects and suspects != [middle]:
        warn(
            f"Column {name} has {listing(suspects)} among its ordered categories, taken as a "
            f"level of the scale. If it means no answer, add missing=[{listing(suspects)}]; "
            "if it is a level, say so with levels=."
        )
    scale = [level for level in levels if level not in suspects]
    if len(scale) > 1 and is_yes_before_no(scale):
        warn(
            f"The categories of column {name} run from {show(scale[0])} up to {show(scale[-1])}, "
            f"so a positive coefficient makes {show(scale[-1])} more likely. For the reverse, "
            f"give levels=[{listing(scale[::-1])}]; to keep this order, give that in levels=."
        )


def _two_levels(column: Column, levels: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """Give the no and the yes of a binary outcome, from the levels that a column has."""
    name = show(column.name)
    if set(levels) <= {0, 1} or set(levels) > {0, 1}:
        return (0, 1)  # `match` names whatever else there is
    if len(levels) != 2:
        raise DataError(
            f"Column {name} has the answers {listing(levels, 6)}, but a binary outcome has two. "
            "Give levels=[no, yes] and list the rest in missing=, or use hcm.Ordinal."
        )
    if all(isinstance(level, Real) for level in levels):
        warn(
            f"Column {name} is coded {listing(levels)}, and {levels[1]} is taken as yes. "
            "Say which is which with levels=[no, yes], and list any code for no answer in missing=."
        )
    return tuple(levels)


def _off_the_scale(levels: Sequence[Hashable]) -> list[int]:
    """Find codes such as -1 and 99 beside 1 to 5: those outside the longest evenly spaced run."""
    codes = [level for level in levels if isinstance(level, int)]
    if len(codes) < len(levels) or codes != sorted(codes):
        return []
    step = min(b - a for a, b in pairwise(codes))
    runs = [[codes[0]]]
    for before, code in pairwise(codes):
        if code - before > step:
            runs.append([])
        runs[-1].append(code)
    scale = max(runs, key=lambda run: (len(run), run[0] >= 0))
    return [code for code in codes if code not in scale]

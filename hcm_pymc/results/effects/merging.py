"""The rows of a table of shares: the levels of the outcomes, some of which may be merged.

The share of merged levels is the sum of theirs at each value of the parameters, so its interval
allows for their correlation.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.results.prediction.names import level_position

# A new name -> the levels that it sums. With several outcomes, an outcome -> such a dict.
Merge: TypeAlias = Mapping[Hashable, Iterable[Hashable] | Mapping[Hashable, Iterable[Hashable]]]


class Levels(NamedTuple):
    """The levels that a table reports, and how they follow from the columns of a prediction.

    Attributes
    ----------
    labels : dict
        The name of each level of the table's index -> its labels. One outcome has the name "level".
    summing : (columns of the prediction, combinations of labels) sparse array
    """

    labels: dict[str, list[Hashable]]
    summing: sparse.csr_array

    def summed(self, shares: Array) -> Array:
        """Turn (..., columns) shares into those of the (..., combinations of labels)."""
        return np.reshape(
            shares.reshape(-1, shares.shape[-1]) @ self.summing, (*shares.shape[:-1], -1)
        )


def read_levels(
    core: ModelCore, names: Sequence[str], columns: pd.Index, merge: Merge | None
) -> Levels:
    """Apply ``merge=`` to the `columns` of a prediction of the outcomes in `names`."""
    by_outcome, labels, matrices = _by_outcome(names, merge), {}, []
    for k, name in enumerate(names):
        equation, levels = core.design.equations[name], columns.unique(k).tolist()
        if name in by_outcome and len(names) == 1 and not equation.levels:
            raise SpecificationError(
                f"merge= sums the shares of levels, but {show(name)} is a number, which has a mean "
                "and no levels. Leave it out."
            )
        if levels != list(equation.levels):  # the values of a count, or the orders of a ranking
            equation = replace(equation, levels=tuple(levels), codes=())
        rows = _rows(equation, by_outcome.get(name, {}))
        labels[name if len(names) > 1 else "level"] = list(rows)
        members = [(j, row) for row, own in enumerate(rows.values()) for j in own]
        shape = (len(levels), len(rows))
        matrices.append(
            sparse.csr_array((np.ones(len(members)), tuple(np.transpose(members))), shape)
        )
    # The last outcome varies fastest among the columns, as it does in a Kronecker product.
    return Levels(labels, sparse.csr_array(reduce(sparse.kron, matrices)))


def _by_outcome(names: Sequence[str], merge: object) -> dict[str, Mapping[Hashable, object]]:
    """Read ``merge=`` as a dict from the name of an outcome to the groups of its levels."""
    if merge is None:
        return {}
    if not isinstance(merge, Mapping):
        raise SpecificationError(
            'merge= takes a dict of a new name -> its levels, like {"often": [4, 5]}.'
        )
    if all(isinstance(x, Mapping) for x in merge.values()):
        for name in (name for name in merge if name not in names):
            raise SpecificationError(
                f"merge= names {show(name)}, which is not in outcome=. {suggest(name, names)}"
            )
        return dict(merge)
    if len(names) > 1:
        raise SpecificationError(
            f"With several outcomes, merge= must say whose levels it means, as in "
            f"merge={{{show(names[0])}: {merge!r}}}."
        )
    return {names[0]: merge}


def _rows(equation: Equation, groups: Mapping[Hashable, object]) -> dict[Hashable, list[int]]:
    """Map the label of each row to the positions of its levels, in the order of the first."""
    rows: dict[Hashable, list[int]] = {}
    for label, given in groups.items():
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        members = list(given) if isinstance(given, Iterable) and is_list else [given]
        rows[label] = [level_position("merge=", equation, x) for x in members]
        if not members or len(set(rows[label])) < len(members):
            raise SpecificationError(
                f"merge= gives {show(label)} the levels [{listing(members)}]. List one or more "
                f"of {listing(equation.levels)}, each once."
            )
    merged = {j for own in rows.values() for j in own}
    for j, level in enumerate(equation.levels):
        if j not in merged:
            if level in rows:
                raise SpecificationError(
                    f"merge= makes a row called {show(level)}, and so is a level that it leaves "
                    "out. Choose another name, or add that level to it."
                )
            rows[level] = [j]
    return dict(sorted(rows.items(), key=lambda row: min(row[1])))

"""Refuse observed values that a discrete distribution cannot take, when its variable is made.

PyMC casts observed values to integers without a look, so 1.5 would become 1. These checks see them
before that. They cannot see later values, as from ``pm.set_data``, whose log-density is then -inf.
"""

import numpy as np
import pandas as pd
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from hcm_pymc import compat
from hcm_pymc.arrays import Array, Flags
from hcm_pymc.errors import DataError, counted


def known(tensor: Variable) -> Array | None:
    """Give the present value of a tensor that depends on data alone, and None for any other."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data, float)
    return (
        None if any(isinstance(x.type, RandomType) for x in ancestors([tensor])) else _now(tensor)
    )


def _now(tensor: Variable) -> Array | None:
    """Evaluate a tensor without compiling, unless it has an input that has no value."""
    if not all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([tensor])):
        return None
    return np.asarray(tensor.eval(**compat.interpreted()["compile_kwargs"]), float)


def length(*tensors: TensorVariable) -> float:
    """Give the length of the last axis that some tensors share, or inf if it cannot be known."""
    for x in tensors:
        if x.type.shape[-1] is not None:
            return float(x.type.shape[-1])
    found = _now(tensors[0].shape[-1])
    return np.inf if found is None else float(found)


def before_cast(value: TensorVariable) -> TensorVariable:
    """Undo the cast to integers that PyMC applies to observed data, such as a ``pm.Data``."""
    is_cast = value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)
    return value.owner.inputs[0] if is_cast else value


class ObservedValues:
    """The observed values of one variable, with the checks that its distribution may ask for.

    Attributes
    ----------
    values : array
        The values as floats. A missing one is NaN, which every check lets through.
    """

    def __init__(self, title: str, given: object) -> None:
        """Read what was given as ``observed=``, and refuse all but whole numbers."""
        self._title = title
        if isinstance(given, Variable):
            values = known(given)
            self.values = np.zeros(0) if values is None else values
            self.refuse(np.isnan(self.values), "a tensor cannot hold a missing value. Drop its row")
        else:
            if isinstance(given, pd.Series | pd.DataFrame):
                given = given.to_numpy(dtype=object, na_value=np.nan)
            try:
                self.values = np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"The observed values of {title} are not an array of numbers. Give the "
                    "position of each level, counted from 0: pd.Categorical(values, levels).codes."
                ) from error
        is_fraction = np.isinf(self.values) | (np.floor(self.values) < self.values)
        self.refuse(is_fraction, "it takes whole numbers only. Correct or drop such values")

    def refuse(self, is_wrong: Flags, reason: str) -> None:
        """Raise a `DataError` if any value is flagged. `reason` gives the cause and the way out."""
        if is_wrong.any():
            first = tuple(np.argwhere(is_wrong)[0].tolist())
            value = np.broadcast_to(self.values, is_wrong.shape)[first]
            where = f" at index {', '.join(map(str, first))}" if first else ""
            raise DataError(
                f"{self._title} cannot take {counted(int(is_wrong.sum()), 'observed value')} "
                f"(the first is {value:g}{where}): {reason}."
            )

    def check_levels(self, highest: float) -> None:
        """Refuse values outside 0 to `highest`, which is inf where there is no known limit."""
        levels = "0 or more" if np.isinf(highest) else f"0 to {highest:g}"
        self.refuse(
            (self.values < 0) | (self.values > highest),
            f"its levels are {levels}. Count the levels from 0, and drop any code for no answer",
        )

    def check_cutpoints(self, cutpoints: TensorVariable) -> None:
        """Refuse values that are no level between (..., K) cut points, of which some may be inf."""
        self.check_levels(length(cutpoints))
        if (cuts := known(cutpoints)) is not None and self._fits(cuts.shape[:-1]):
            is_above = self.values > (cuts < np.inf).sum(axis=-1)
            self.refuse(is_above, "that level lies above a cut point of inf. Correct either")

    def check_choices(self, utility: TensorVariable, available: TensorVariable) -> None:
        """Refuse values that are not the position of an available alternative."""
        self.check_levels(length(utility, available) - 1)
        if (offered := known(available)) is not None and self._fits(offered.shape[:-1]):
            is_chosen = self.values[..., None] == np.arange(offered.shape[-1])
            self.refuse(
                (is_chosen & (offered == 0)).any(axis=-1),
                "that alternative is not available. Correct available=, or drop such rows",
            )

    def check_ranks(self, available: TensorVariable, *, has_ties: bool) -> None:
        """Refuse rows that do not rank available alternatives from 1, with 0 for the others."""
        ranks = self.values
        if not ranks.size or not ranks.ndim:
            return
        self.refuse(
            (ranks < 0) | (ranks > ranks.shape[-1]),
            f"a rank is 1 to {ranks.shape[-1]}. Give 0 to an alternative that has none",
        )
        is_empty = (ranks == 0).all(axis=-1, keepdims=True)
        self.refuse(is_empty & (ranks == 0), "that row ranks nothing. Drop such rows")
        if not has_ties:
            # Without ties or gaps, rank r is the r-th of the ranks that are r or better.
            places = ((ranks[..., None, :] > 0) & (ranks[..., None, :] <= ranks[..., None])).sum(-1)
            is_whole = ~np.isnan(ranks).any(axis=-1, keepdims=True)
            self.refuse(
                is_whole & (places != ranks),
                "a row must give each rank from 1 to its last once. Correct the ties and gaps",
            )
        if (offered := known(available)) is not None and self._fits(offered.shape):
            self.refuse(
                (ranks > 0) & (offered == 0),
                "that alternative is not available. Correct available=, or give it the rank 0",
            )

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Tell whether the values broadcast with a shape. If they do not, PyMC will say so."""
        pairs = zip(self.values.shape[::-1], shape[::-1], strict=False)
        return all(a == b or 1 in (a, b) for a, b in pairs)

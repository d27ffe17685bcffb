"""The types of the arguments that the builders, `Fit` and the functions behind it share."""

from collections.abc import Mapping, Sequence
from multiprocessing.context import BaseContext
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, Union

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One name of a column or an outcome, or several.
Names: TypeAlias = str | Sequence[str]
# Planar columns such as ["x", "y"], or {"longitude": column, "latitude": column}.
CoordinateColumns: TypeAlias = Sequence[str] | Mapping[str, str]
# Values of the parameters, by label.
Params: TypeAlias = Mapping[str, float] | pd.Series
# Groups of labels that share one value, one such group, or a dict from a label to its partners.
Ties: TypeAlias = Sequence[Names] | Mapping[str, Names]
Seed: TypeAlias = int | np.random.Generator | None
# Where to draw a figure that has several panels: one Axes for each.
AxesLike: TypeAlias = Union["Axes", Sequence["Axes"], NDArray[np.object_]]


class MethodOptions(TypedDict, total=False):
    """The arguments that only some fitting methods take. `Model.fit` describes each."""

    draws: int
    se: Literal["classical", "robust"]
    maxiter: int
    n: int
    full_rank: bool
    tune: int
    chains: int
    cores: int
    target_accept: float
    max_treedepth: int
    init: str
    nuts_sampler: Literal["nutpie", "pymc"]
    nuts_sampler_kwargs: Mapping[str, object]
    nuts: Mapping[str, object]
    mp_ctx: BaseContext | str

"""What the simulators share: drawing answers from coefficients, and recording the true values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.errors import SpecificationError

Seed: TypeAlias = int | np.random.Generator | None
# The variables that terms may name, all of one length. A DataFrame will do.
Columns: TypeAlias = Mapping[str, ArrayLike]
Alternative = TypeVar("Alternative", int, str)


class Simulated(NamedTuple):
    """A simulated survey, and the parameters that made it.

    Attributes
    ----------
    data : DataFrame, or dict of DataFrames
        The table of the survey, or its tables by name.
    truth : Series
        The true parameters, by the labels of the matching model.
    """

    data: Any
    truth: "pd.Series[float]"


class Simulator:
    """Draws the answers of a survey, and records each parameter that it is given in `truth`.

    The methods take the `name` of an outcome or a latent, which begins its labels, and `slopes`,
    which are its coefficients by term. The keywords `counts` are the simulator's sizes, such as
    ``persons``, and are only checked.
    """

    def __init__(self, random_seed: Seed, **counts: int) -> None:
        for name, count in counts.items():
            if not isinstance(count, int | np.integer) or count < 1:
                raise SpecificationError(f"{name}={count!r} must be a whole number of 1 or more.")
        self.rng = np.random.default_rng(random_seed)
        self.truth: dict[str, float] = {}

    def index(self, name: str, slopes: Mapping[str, float], columns: Columns) -> Array:
        """Sum the terms times their coefficients.

        A term such as "time:safety" is a product of columns. An ending such as "@car" is only a
        part of the label.
        """
        self.truth |= {f"{name}_coef[{term}]": slope for term, slope in slopes.items()}

        def column_of(term: str) -> Array:
            variables = term.partition("@")[0].split(":")
            return np.array([columns[x] for x in variables]).prod(axis=0)

        return np.asarray(sum(slope * column_of(term) for term, slope in slopes.items()))

    def ordinal(
        self, name: str, slopes: Mapping[str, float], cuts: Sequence[float], columns: Columns
    ) -> Ints:
        """Draw ordered probit answers, whose levels are numbered from 1."""
        index = self.index(name, slopes, columns)
        self.truth |= {f"{name}_cut[{k + 1}]": cut for k, cut in enumerate(cuts)}
        return 1 + np.searchsorted(cuts, self.rng.normal(index))

    def continuous(
        self, name: str, slopes: Mapping[str, float], sd: float, columns: Columns
    ) -> Array:
        """Draw continuous answers: the index plus a normal error."""
        self.truth[f"{name}_sd"] = sd
        return self.rng.normal(self.index(name, slopes, columns), sd)

    def choice(
        self, name: str, utilities: Mapping[Alternative, Array], cov: Array | None = None
    ) -> NDArray[np.generic]:
        """Draw probit choices from each alternative's utility, and give the names of the chosen.

        `cov` is the covariance of the errors' differences from the first alternative, and its first
        entry must be 1. By default the errors are independent, each with variance 1/2.
        """
        names, index = list(utilities), np.column_stack(list(utilities.values()))
        if cov is None:
            return np.array(names)[self.rng.normal(index, 0.5**0.5).argmax(axis=1)]
        sd = np.sqrt(np.diag(cov))
        # Row i of `cov` is alternative i + 1. The first sd sets the scale, and is no parameter.
        self.truth |= {f"{name}_error_sd[{x}]": s for x, s in zip(names[2:], sd[1:], strict=True)}
        for j, i in zip(*np.triu_indices(len(sd), 1), strict=True):
            self.truth[f"{name}_error_corr[{names[j + 1]}, {names[i + 1]}]"] = (
                cov[i, j] / sd[i] / sd[j]
            )
        index[:, 1:] += self.rng.standard_normal((len(index), len(sd))) @ np.linalg.cholesky(cov).T
        return np.array(names)[index.argmax(axis=1)]

    def result(self, data: pd.DataFrame | dict[str, pd.DataFrame]) -> Simulated:
        """Pair the data with the parameters that have been recorded."""
        return Simulated(data, pd.Series(self.truth, name="truth"))

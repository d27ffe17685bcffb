"""What the simulators share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError


class Simulated(NamedTuple):
    """A simulated survey, and the parameters that made it, by label."""

    data: Any
    truth: "pd.Series[float]"


class Draws:
    """Draws answers, and notes the parameters that it is given."""

    def __init__(self, random_seed: Any, **counts: int) -> None:
        for name, count in counts.items():
            if not isinstance(count, int | np.integer) or count < 1:
                raise SpecificationError(f"{name}={count!r} must be a whole number of 1 or more.")
        self.rng = np.random.default_rng(random_seed)
        self.truth: dict[str, float] = {}

    def index(self, name: str, slopes: Mapping[str, float], columns: Any) -> Array:
        """Sum terms such as "time:safety" times their coefficients. "@..." only ends a label."""
        self.truth |= {f"{name}_coef[{term}]": slope for term, slope in slopes.items()}
        factors = {term: term.partition("@")[0].split(":") for term in slopes}
        return np.asarray(
            sum(
                slopes[x] * np.prod([columns[y] for y in own], axis=0) for x, own in factors.items()
            )
        )

    def ordinal(
        self, name: str, slopes: Mapping[str, float], cuts: Sequence[float], columns: Any
    ) -> Any:
        """Draw an ordered probit answer, from 1 up."""
        index = self.index(name, slopes, columns)
        self.truth |= {f"{name}_cut[{k + 1}]": cut for k, cut in enumerate(cuts)}
        return 1 + np.searchsorted(cuts, self.rng.normal(index))

    def continuous(self, name: str, slopes: Mapping[str, float], sd: float, columns: Any) -> Array:
        """Draw a number."""
        self.truth[f"{name}_sd"] = sd
        return self.rng.normal(self.index(name, slopes, columns), sd)

    def choice(self, name: str, utilities: Mapping[Any, Array], cov: Array | None = None) -> Any:
        """Draw a probit choice. `cov` is that of the differences from the first, if it is free."""
        names, index = list(utilities), np.column_stack(list(utilities.values()))
        if cov is None:
            return np.array(names)[self.rng.normal(index, 0.5**0.5).argmax(axis=1)]
        sd = np.sqrt(np.diag(cov))
        self.truth |= {f"{name}_error_sd[{x}]": s for x, s in zip(names[2:], sd[1:], strict=True)}
        for j, i in zip(*np.triu_indices(len(sd), 1), strict=True):
            self.truth[f"{name}_error_corr[{names[j + 1]}, {names[i + 1]}]"] = (
                cov[i, j] / sd[i] / sd[j]
            )
        index[:, 1:] += self.rng.standard_normal((len(index), len(sd))) @ np.linalg.cholesky(cov).T
        return np.array(names)[index.argmax(axis=1)]

    def result(self, data: Any) -> Simulated:
        """Pair the data with the parameters."""
        return Simulated(data, pd.Series(self.truth, name="truth"))

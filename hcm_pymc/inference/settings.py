"""The arguments of ``model.fit`` that all fitting methods share, and checks of such arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import numpy as np

from hcm_pymc.errors import SpecificationError
from hcm_pymc.inference.parallel import Executor

# A number of starts, starting values by label (a Series will do), or a list of such values.
Starts: TypeAlias = int | Mapping[str, float] | Sequence[Mapping[str, float]] | None


@dataclass(frozen=True)
class Settings:
    """What every fitting method is given beside the model and its own arguments.

    Attributes
    ----------
    rng : numpy.random.Generator
        The source of all the fit's randomness.
    progressbar : bool
        Whether to show progress.
    starts : Starts
        The analyst's ``starts=``, not yet checked. None leaves the starts to the search.
    executor : Executor, optional
        Where starts and chains run. By default they run in this process.
    """

    rng: np.random.Generator
    progressbar: bool
    starts: Starts
    executor: Executor | None = None

    def seed(self) -> int:
        """Draw a seed for another library."""
        return int(self.rng.integers(2**31))


def generator(random_seed: int | np.random.Generator | None) -> np.random.Generator:
    """Make a generator from the analyst's ``random_seed=``, and refuse what is no seed."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise SpecificationError(
            f"random_seed={random_seed!r} is no seed. Give an integer of 0 or more, "
            "a NumPy Generator, or None."
        ) from error


def check_counts(**counts: object) -> None:
    """Refuse arguments that are not positive integers."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise SpecificationError(f"{name}={count!r} must be a whole number of 1 or more.")

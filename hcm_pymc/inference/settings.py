"""The arguments that all fitting methods share."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hcm_pymc.errors import SpecificationError


@dataclass(frozen=True)
class Settings:
    """A fit's source of randomness, whether it shows progress, its starts and its workers."""

    rng: np.random.Generator
    progressbar: bool
    starts: Any
    executor: Any = None

    def seed(self) -> int:
        """Draw a seed for another library."""
        return int(self.rng.integers(2**31))


def generator(random_seed: Any) -> np.random.Generator:
    """Make a generator from the analyst's seed."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise SpecificationError(
            f"random_seed={random_seed!r} is no seed. Give an integer of 0 or more, "
            "a NumPy Generator, or None."
        ) from error


def check_counts(**counts: Any) -> None:
    """Refuse arguments that are not positive integers."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise SpecificationError(f"{name}={count!r} must be a whole number of 1 or more.")

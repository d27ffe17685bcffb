"""An equation's data as arrays: the form in which everything above sees the table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.formula import Term
from hcm_pymc.design.layout import Grouping
from hcm_pymc.spec.outcomes import Outcome

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Index:
    """The design matrix of `width` propensities an observation: one, or one an alternative."""

    terms: tuple[Term, ...]
    matrix: sparse.csr_array  # (observations * width, terms)
    width: int = 1

    @property
    def latents(self) -> list[str]:
        """The latents that enter."""
        return list(dict.fromkeys(term.latent for term in self.terms if term.latent is not None))


@dataclass(frozen=True)
class Equation:
    """The data of one outcome.

    Attributes
    ----------
    units : Grouping
        Its observations: persons for an indicator, and tasks otherwise.
    person : (observations,) int
    answers : (observations,) float
        The number, or the position in `levels`; NaN if there is no answer.
    levels : tuple
        The ordered levels or the names of the alternatives; empty for a number.
    codes : tuple
        What the response column holds for each level.
    available : (observations, width) bool
    """

    spec: Outcome
    units: Grouping
    person: Ints
    index: Index
    answers: Array
    levels: tuple[Any, ...]
    codes: tuple[Any, ...]
    available: Flags

    @property
    def name(self) -> str:
        """The name that starts the labels of its parameters."""
        return self.spec.label

    @property
    def answered(self) -> Ints:
        """The observations that have an answer."""
        return np.flatnonzero(~np.isnan(self.answers))

    @property
    def counts(self) -> Ints:
        """How often each level is the answer."""
        return np.bincount(self.answers[self.answered].astype(int), minlength=len(self.levels))

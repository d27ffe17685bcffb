"""An equation's data as arrays: the form in which everything above sees the table."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.spec.outcomes import Outcome

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Index:
    """The design matrix of `width` propensities an observation: one, or one an alternative."""

    terms: tuple[Term, ...]
    matrix: sparse.csr_array  # (observations * width, terms)
    width: int = 1

    def taken(self, observations: Ints) -> "Index":
        """Pick observations."""
        rows = observations[:, None] * self.width + np.arange(self.width)
        return replace(self, matrix=self.matrix[rows.ravel()])

    def with_term(self, term: Term, column: Array) -> "Index":
        """Add a last column."""
        matrix = sparse.hstack([self.matrix, sparse.csr_array(column[:, None])], format="csr")
        return replace(self, terms=(*self.terms, term), matrix=matrix)

    @cached_property
    def distinct(self) -> tuple[Array, Ints]:
        """The distinct rows of the matrix, and which one each row is."""
        return np.unique(self.matrix.toarray(), axis=0, return_inverse=True)

    @property
    def latents(self) -> list[str]:
        """The latents that enter."""
        return list(dict.fromkeys(name for _, latents in self.columns for name in latents))

    @cached_property
    def columns(self) -> list[tuple[int, tuple[str, ...]]]:
        """The term and the latents of each column of `split`. The terms' first ones lead."""
        others = [(k, x) for k, term in enumerate(self.terms) for x in term.products[1:]]
        return [(k, term.latents) for k, term in enumerate(self.terms)] + others

    @cached_property
    def enters(self) -> Flags:
        """Which alternatives each column of `split` is for: (width, columns)."""
        flags = [
            [x == latents for x in self.terms[k].of_alternative or [latents] * self.width]
            for k, latents in self.columns
        ]
        return np.array(flags, dtype=bool).reshape(-1, self.width).T

    @property
    def split(self) -> sparse.csr_array:
        """The matrix, with a column for each product of latents in a term."""
        if self.enters.all():
            return self.matrix
        copied = self.matrix[:, [k for k, _ in self.columns]].tocoo()
        copied.data *= self.enters[copied.row % self.width, copied.col]
        copied.eliminate_zeros()
        return copied.tocsr()


class Taste(NamedTuple):
    """A coefficient that varies over persons.

    `column` is its term's place in the index. It is None for an agent effect that has no
    constant for a mean, which enters the propensity numbered `alternative`.
    """

    term: str
    distribution: str
    column: int | None
    alternative: int = 0


@dataclass(frozen=True)
class Equation:
    """The data of one outcome.

    Attributes
    ----------
    units : Grouping
        Its observations: persons for an indicator, and tasks otherwise.
    table : Any
        The key of its table in a dict of them, or None.
    person : (observations,) int
    answers : (observations,) float
        The number, or the position in `levels`; NaN if there is no answer. For a ranking it is
        (observations, width), the rank of each alternative.
    levels : tuple
        The ordered levels or the names of the alternatives; empty for a number.
    codes : tuple
        What the response column holds for each level.
    available : (observations, width) bool
    scale : Index or None
        The predictors of the log of the scale, a row an observation.
    nests : dict
        The positions of each nest's alternatives.
    cost : int or None
        In willingness-to-pay space, the place of the cost among the terms.
    stem : str or None
        For the copy that a latent class has, the name of the outcome.
    thresholds : Index or None
        The predictors of the logs of the gaps between cut points.
    """

    spec: Outcome
    units: Grouping
    person: Ints
    index: Index
    answers: Array
    levels: tuple[Any, ...]
    codes: tuple[Any, ...]
    available: Flags
    tastes: tuple[Taste, ...] = ()
    scale: Index | None = None
    nests: dict[str, tuple[int, ...]] = field(default_factory=dict)
    cost: int | None = None
    table: Any = None
    stem: str | None = None
    thresholds: Index | None = None

    def taken(self, observations: Ints) -> "Equation":
        """Pick observations."""
        own = {x: getattr(self, x)[observations] for x in ("person", "answers", "available")}
        own["thresholds"] = self.thresholds and self.thresholds.taken(observations)
        scale = self.scale and self.scale.taken(observations)
        return replace(self, index=self.index.taken(observations), scale=scale, **own)

    def has_answers_of(self, other: "Equation") -> bool:
        """Tell whether another has the same answers, in whatever order it lists its levels."""
        if self.answers.shape != other.answers.shape or len(self.levels) != len(other.levels):
            return False
        answers = other.answers
        if self.codes and set(self.codes) == set(other.codes) and answers.ndim == 1:
            places = np.array([*map(self.codes.index, other.codes), np.nan])
            answers = places[np.nan_to_num(answers, nan=-1).astype(int)]
        return np.array_equal(self.answers, answers, equal_nan=True)

    @property
    def name(self) -> str:
        """The name that starts the labels of its parameters."""
        return self.spec.label

    @property
    def answered(self) -> Ints:
        """The observations that have an answer."""
        return np.flatnonzero(~np.isnan(self.answers).reshape(len(self.answers), -1).all(axis=1))

    @property
    def is_panel(self) -> bool:
        """Whether anybody has more than one answer."""
        return bool(np.bincount(self.person[self.answered]).max() > 1)

    @property
    def counts(self) -> Ints:
        """How often each level is the answer."""
        return np.bincount(self.answers[self.answered].astype(int), minlength=len(self.levels))

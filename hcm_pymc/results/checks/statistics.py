"""What the predictive checks measure in a survey, be it the real one or a simulated one."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation
from hcm_pymc.results.prediction.segments import Segments
from hcm_pymc.spec.outcomes import Count

_BINS = np.linspace(0, 1, 11)
_FEWEST = 20  # probabilities in a bin


class Statistic(NamedTuple):
    """Some numbers that are computed together from all the answers."""

    check: str
    outcome: str
    items: list[str]
    of: Callable[[Mapping[str, Array]], Any]


def marks(equation: Equation, answers: Array) -> Array:
    """Give the (observations, levels) share of each answer, or of first place; 0 if missing."""
    if answers.ndim == 1:
        return 1.0 * (answers[:, None] == np.arange(len(equation.levels)))
    first = answers == np.fmin.reduce(answers, axis=1)[:, None]
    return np.asarray(first / np.maximum(first.sum(axis=1, keepdims=True), 1))


def _ratio(top: Any, bottom: Any) -> Array:
    return np.asarray(np.divide(top, bottom, np.zeros(np.shape(top)), where=bottom != 0))


class OfOutcome:
    """The statistics of one outcome. `chances` are its predicted probabilities, if known."""

    def __init__(self, equation: Equation, weights: Array, chances: Array | None) -> None:
        self._equation, self._chances, self.name = equation, chances, equation.name
        self.weights = weights[equation.person] * np.isin(
            range(len(equation.person)), equation.answered
        )
        count, self._is_choice = len(equation.person), equation.index.width > 1
        # Sums over each person's answers.
        entries = 1.0 * (self.weights > 0), (equation.person, np.arange(count))
        self.by_person, self._persons = sparse.csr_array(entries, (len(weights), count)), weights
        self.columns = (
            [f"{self.name}={x}" for x in equation.levels] if self._is_choice else [self.name]
        )

    def values(self, answers: Mapping[str, Array]) -> Array:
        """Give the (observations, columns): marks for a choice, and otherwise the answer."""
        own = answers[self.name]
        return marks(self._equation, own) if self._is_choice else np.nan_to_num(own)[:, None]

    def residuals(self, answers: Mapping[str, Array]) -> Array:
        """Give the values less their predictions, or else less their means; 0 if missing."""
        values, chances = self.values(answers), self._chances
        if chances is None:
            expected = np.average(values, axis=0, weights=self.weights)
        else:
            expected = chances if self._is_choice else chances @ np.arange(len(chances.T))[:, None]
        return np.asarray((values - expected) * (self.weights > 0)[:, None])

    def shares(self, segments: Segments | None = None) -> Statistic:
        """Describe the distribution, in all or in each segment."""
        equation, count = self._equation, len(self.weights)
        of = segments.of if segments else np.zeros(count, dtype=int)
        summing = sparse.csr_array((self.weights, (of, np.arange(count))))
        is_count = isinstance(equation.spec, Count)
        items = [*map(str, equation.levels)] or ["mean", "sd", "zeros" if is_count else "skewness"]

        def measure(answers: Mapping[str, Array]) -> Array:
            def mean(x: Array) -> Array:
                return _ratio(summing @ x, summing.sum(axis=1)[:, None])

            if equation.levels:
                return mean(marks(equation, answers[self.name]))
            gaps = (x := self.values(answers)) - (middle := mean(x))[of]
            sd = np.sqrt(mean(gaps**2))
            return np.hstack(
                [middle, sd, mean(x == 0) if is_count else _ratio(mean(gaps**3), sd**3)]
            )

        if segments is None:
            return Statistic(
                "share" if equation.levels else "distribution", self.name, items, measure
            )
        names = (
            ", ".join(f"{k}={x}" for k, x in zip(segments.names, row, strict=True))
            for row in segments.labels
        )
        return Statistic(
            "segment", self.name, [f"{x} | {k}" for k in names for x in items], measure
        )

    def switching(self) -> Iterator[Statistic]:
        """Count changes between one answer of a person and their next."""
        rows = self._equation.answered[
            np.argsort(self._equation.person[self._equation.answered], kind="stable")
        ]
        person = self._equation.person[rows]
        first, second = (x[np.diff(person) == 0] for x in (rows[:-1], rows[1:]))
        owner, weights = self._equation.person[first], self.weights[first]

        def measure(answers: Mapping[str, Array]) -> list[Any]:
            values = self.values(answers)
            changes = (values[first] != values[second]).any(axis=1)
            steady = (np.bincount(owner, changes) == 0)[np.unique(owner)]
            return [
                np.average(changes, weights=weights),
                np.average(steady, weights=self._persons[np.unique(owner)]),
            ]

        if self._equation.levels and weights.any():
            yield Statistic(
                "switching", self.name, ["tasks that switch", "persons who never do"], measure
            )

    def _terms(self, with_constants: bool) -> Iterator[tuple[str, Array]]:
        """Give the (observations, width) columns of the terms without latents."""
        index, matrix = self._equation.index, self._equation.index.matrix.tocsc()
        if not self._is_choice:
            yield "level", np.ones((len(self.weights), 1))
        for k, term in enumerate(index.terms):
            column = matrix[:, [k]].toarray().reshape(-1, index.width)
            if not term.latents and (not term.is_constant or (with_constants and self._is_choice)):
                yield term.name, column if self._is_choice else column - column.mean()

    def persistence(self) -> Iterator[Statistic]:
        """Correlate a person's surprises in each term over their tasks, as a fixed taste would."""
        if not self._equation.is_panel or not (terms := dict(self._terms(True))):
            return
        others = self._persons * np.maximum(self.by_person.sum(axis=1) - 1, 0)

        def measure(answers: Mapping[str, Array]) -> Array:
            residuals = self.residuals(answers)
            each = np.column_stack([np.einsum("ij,ij->i", residuals, x) for x in terms.values()])
            sums, squares = self.by_person @ each, self.by_person @ each**2
            return _ratio(self._persons @ (sums**2 - squares), others @ squares)

        yield Statistic("persistence", self.name, list(terms), measure)

    def spread(self) -> Iterator[Statistic]:
        """Weigh the surprises by each attribute's squared distance (McFadden and Train 2000)."""
        if (chances := self._chances) is None or not self._is_choice:
            return
        terms = {}
        for name, x in self._terms(False):
            squares = (x - (chances * x).sum(axis=1, keepdims=True)) ** 2 * self.weights[:, None]
            terms[name] = _ratio(squares, np.sum(chances * squares))

        def measure(answers: Mapping[str, Array]) -> list[Any]:
            residuals = self.residuals(answers)
            return [np.vdot(residuals, x) for x in terms.values()]

        yield Statistic("taste spread", self.name, list(terms), measure)

    def calibration(self) -> Iterator[Statistic]:
        """Give how often the levels came true that had about the same predicted probability."""
        if (chances := self._chances) is None:
            return
        weights = (self.weights[:, None] * (chances > 0)).ravel()
        place = np.digitize(chances.ravel(), _BINS[1:-1])
        kept = np.flatnonzero(np.bincount(place, weights > 0) >= _FEWEST)

        def measure(answers: Mapping[str, Array]) -> Array:
            came_true = weights * marks(self._equation, answers[self.name]).ravel()
            return np.asarray(
                np.bincount(place, came_true)[kept] / np.bincount(place, weights)[kept]
            )

        items = [f"{_BINS[k]:.0%} to {_BINS[k + 1]:.0%}" for k in kept]
        yield Statistic("calibration", self.name, items, measure)

    def autocorrelation(self, weights: Any) -> Statistic:
        """Give Moran's I of the persons' mean residuals."""

        def measure(answers: Mapping[str, Array]) -> Array:
            residuals = self.by_person @ self.residuals(answers)
            residuals -= residuals.mean(axis=0)
            return _ratio(
                np.sum(residuals * (weights @ residuals), axis=0), np.sum(residuals**2, axis=0)
            )

        return Statistic("spatial autocorrelation", self.name, self.columns, measure)


def correlations(outcomes: list[OfOutcome], weights: Array) -> Iterator[Statistic]:
    """Correlate persons' mean answers to each outcome with those to all later ones."""
    counts = [x.by_person.sum(axis=1)[:, None] for x in outcomes]
    latest: list[Any] = [None, None]

    def matrix(answers: Mapping[str, Array]) -> Array:
        if latest[0] is not answers:
            means = [
                _ratio(x.by_person @ x.values(answers), n)
                for x, n in zip(outcomes, counts, strict=True)
            ]
            has = np.hstack(
                [np.broadcast_to(n > 0, x.shape) for x, n in zip(means, counts, strict=True)]
            )
            x = np.hstack(means)
            x = has * (x - x.sum(axis=0) / has.sum(axis=0))
            # Each pair is measured on the persons who answered both.
            total, first, square, product = (
                (a.T * weights) @ b for a, b in ((has, has), (x, has), (x**2, has), (x, x))
            )
            variance = np.maximum(total * square - first**2, 0)
            latest[:] = (
                answers,
                _ratio(total * product - first * first.T, np.sqrt(variance * variance.T)),
            )
        return np.asarray(latest[1])

    ends = np.cumsum([len(x.columns) for x in outcomes])
    for k, own in enumerate(outcomes[:-1]):
        block = slice(ends[k] - len(own.columns), ends[k]), slice(ends[k], None)
        later = [name for x in outcomes[k + 1 :] for name in x.columns]
        items = [f"{a} with {b}" for a in own.columns for b in later]
        yield Statistic("correlation", own.name, items, lambda x, block=block: matrix(x)[block])  # type: ignore[misc]

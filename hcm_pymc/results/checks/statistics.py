"""What the predictive checks measure in one outcome's answers, real or simulated.

Each `Statistic` is prepared once from the model's data, and is then a function of a survey's
answers. So `check` can apply it to the real survey and to each simulated one. A residual here is an
answer less its prediction for a new person, and so holds whatever is particular to the person.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.parameters.coefficients import ordinary
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.functions import numbers_read
from hcm_pymc.design.space.rules import Weights
from hcm_pymc.results.prediction.segments import Segments

# The answers of one survey: for each outcome, an array like `Equation.answers`.
Answers: TypeAlias = Mapping[str, Array]

# The calibration check groups predicted probabilities in these bins, and drops those with few.
_BINS = np.linspace(0, 1, 11)
_FEWEST_IN_BIN = 20


class Statistic(NamedTuple):
    """Some rows of the table of checks, which are computed together.

    Attributes
    ----------
    check, outcome : str
        The kind of check, and the outcome that it is about.
    items : list of str
        The name of each row.
    of : callable
        Takes a survey's answers, and gives values that flatten to one for each item.
    """

    check: str
    outcome: str
    items: list[str]
    of: Callable[[Answers], ArrayLike]


def one_hot(equation: Equation, answers: Array) -> Array:
    """Give (observations, levels): 1 at each answer's level, and all 0 for a missing answer.

    For a ranking the 1 is at the first place, and alternatives that tie there share it.
    """
    if answers.ndim == 1:
        return 1.0 * (answers[:, None] == np.arange(len(equation.levels)))
    is_first = answers == np.fmin.reduce(answers, axis=1)[:, None]
    return np.asarray(is_first / np.maximum(is_first.sum(axis=1, keepdims=True), 1))


def ratio_or_zero(numerator: Array, denominator: Array | float) -> Array:
    """Divide, and give 0 where the denominator is 0."""
    zeros = np.zeros(np.shape(numerator))
    return np.asarray(np.divide(numerator, denominator, zeros, where=denominator != 0))


class OutcomeStatistics:
    """Prepares the statistics of one outcome. A method that yields may have none that applies.

    Parameters
    ----------
    equation : Equation
        The outcome's data.
    weights : (persons,)
        The sample weights.
    predicted : (observations, levels) or None
        The predicted probabilities, if there are any.

    Attributes
    ----------
    weights : (observations,)
        The weight of each observation's person, or 0 if it has no answer.
    by_person : sparse (persons, observations)
        Multiplying by it sums over each person's answers.
    columns : list of str
        The names of the columns of `values`.
    """

    def __init__(self, equation: Equation, weights: Array, predicted: Array | None) -> None:
        self._equation, self._predicted, self._person_weights = equation, predicted, weights
        self.name, self._is_choice = equation.name, equation.index.width > 1
        count = len(equation.person)
        self.weights = weights[equation.person] * np.isin(range(count), equation.answered)
        entries = 1.0 * (self.weights > 0), (equation.person, np.arange(count))
        self.by_person = sparse.csr_array(entries, (len(weights), count))
        self.columns = (
            [f"{self.name}={x}" for x in equation.levels] if self._is_choice else [self.name]
        )

    def values(self, answers: Answers) -> Array:
        """Give (observations, columns): a choice one-hot, a level's position, or a number."""
        given = answers[self.name]
        return one_hot(self._equation, given) if self._is_choice else np.nan_to_num(given)[:, None]

    def residuals(self, answers: Answers) -> Array:
        """Give the `values` less their predictions, or else less their means; 0 if missing."""
        values, predicted = self.values(answers), self._predicted
        if predicted is None:
            expected = np.average(values, axis=0, weights=self.weights)
        elif self._is_choice:
            expected = predicted
        else:  # the expected position of the level
            expected = predicted @ np.arange(predicted.shape[1])[:, None]
        return np.asarray((values - expected) * (self.weights > 0)[:, None])

    def shares(self, segments: Segments | None = None) -> Statistic:
        """Measure the share of each level, or a number's moments, in all or in each segment."""
        equation, count = self._equation, len(self.weights)
        segment = segments.of if segments else np.zeros(count, dtype=int)
        by_segment = sparse.csr_array((self.weights, (segment, np.arange(count))))
        # A number is described by its shares at any mass points, or else by its skewness.
        points = outcome_model(equation).support().mass_points
        items = [*map(str, equation.levels)] or ["mean", "sd", *(points or ["skewness"])]

        def mean(values: Array) -> Array:
            return ratio_or_zero(by_segment @ values, by_segment.sum(axis=1)[:, None])

        def measure(answers: Answers) -> Array:  # (segments, items)
            if equation.levels:
                return mean(one_hot(equation, answers[self.name]))
            values = self.values(answers)
            means = mean(values)
            deviations = values - means[segment]
            sd = np.sqrt(mean(deviations**2))
            # The tolerance allows for answers that were stored in single precision.
            at_points = [
                mean(np.isclose(values, x, rtol=1e-7, atol=0).astype(float))
                for x in points.values()
            ]
            shape = at_points or [ratio_or_zero(mean(deviations**3), sd**3)]
            return np.hstack([means, sd, *shape])

        if segments is None:
            check = "share" if equation.levels else "distribution"
            return Statistic(check, self.name, items, measure)
        names = (
            ", ".join(f"{column}={x}" for column, x in zip(segments.names, row, strict=True))
            for row in segments.labels
        )
        in_segments = [f"{item} | {name}" for name in names for item in items]
        return Statistic("segment", self.name, in_segments, measure)

    def switching(self) -> Iterator[Statistic]:
        """Measure how often a person's next answer differs, and how many persons' never does."""
        equation = self._equation
        rows = equation.answered[np.argsort(equation.person[equation.answered], kind="stable")]
        # Observations earlier[k] and later[k] are successive answers of the person owner[k].
        is_same_person = np.diff(equation.person[rows]) == 0
        earlier, later = rows[:-1][is_same_person], rows[1:][is_same_person]
        owner, weights = equation.person[earlier], self.weights[earlier]
        persons = np.unique(owner)

        def measure(answers: Answers) -> list[float]:
            values = self.values(answers)
            switches = (values[earlier] != values[later]).any(axis=1)
            never_switches = (np.bincount(owner, switches) == 0)[persons]
            return [
                float(np.average(switches, weights=weights)),
                float(np.average(never_switches, weights=self._person_weights[persons])),
            ]

        if equation.levels and weights.any():
            items = ["tasks that switch", "persons who never do"]
            yield Statistic("switching", self.name, items, measure)

    def persistence(self) -> Iterator[Statistic]:
        """Correlate a person's residuals, weighted by each term, between their tasks.

        It is positive if people differ in that term's coefficient.
        """
        if not self._equation.is_panel or not (terms := dict(self._terms(with_constants=True))):
            return
        # Each of a person's answers is in a pair with so many others, times the person's weight.
        partners = self._person_weights * np.maximum(self.by_person.sum(axis=1) - 1, 0)

        def measure(answers: Answers) -> Array:
            residuals = self.residuals(answers)
            scores = np.column_stack([np.einsum("ij,ij->i", residuals, x) for x in terms.values()])
            # sums**2 - squares is the sum of the products of two different tasks' scores.
            sums, squares = self.by_person @ scores, self.by_person @ scores**2
            return ratio_or_zero(self._person_weights @ (sums**2 - squares), partners @ squares)

        yield Statistic("persistence", self.name, list(terms), measure)

    def taste_spread(self) -> Iterator[Statistic]:
        """Weight a choice's residuals by each attribute's squared distance from its expected value.

        That is the artificial variable of the test for mixing of McFadden and Train (2000).
        """
        if (predicted := self._predicted) is None or not self._is_choice:
            return
        terms = {}
        for name, attribute in self._terms(with_constants=False):
            expected = (predicted * attribute).sum(axis=1, keepdims=True)
            squares = (attribute - expected) ** 2 * self.weights[:, None]
            terms[name] = ratio_or_zero(squares, np.sum(predicted * squares))

        def measure(answers: Answers) -> list[float]:
            residuals = self.residuals(answers)
            return [float(np.vdot(residuals, x)) for x in terms.values()]

        yield Statistic("taste spread", self.name, list(terms), measure)

    def calibration(self) -> Iterator[Statistic]:
        """Measure how often levels were the answer, in each bin of their predicted probability."""
        if (predicted := self._predicted) is None:
            return
        # These have an entry for each observation and level. Unavailable levels have no weight.
        weights = (self.weights[:, None] * (predicted > 0)).ravel()
        bin_of = np.digitize(predicted.ravel(), _BINS[1:-1])
        kept = np.flatnonzero(np.bincount(bin_of, weights > 0) >= _FEWEST_IN_BIN)

        def measure(answers: Answers) -> Array:
            chosen = weights * one_hot(self._equation, answers[self.name]).ravel()
            return np.asarray(
                np.bincount(bin_of, chosen)[kept] / np.bincount(bin_of, weights)[kept]
            )

        items = [f"{_BINS[k]:.0%} to {_BINS[k + 1]:.0%}" for k in kept]
        yield Statistic("calibration", self.name, items, measure)

    def autocorrelation(self, weights: Weights) -> Statistic:
        """Measure Moran's I of the persons' summed residuals, by row-normalised spatial weights."""

        def measure(answers: Answers) -> Array:
            residuals = self.by_person @ self.residuals(answers)
            residuals -= residuals.mean(axis=0)
            with_neighbours = np.sum(residuals * (weights @ residuals), axis=0)
            return ratio_or_zero(with_neighbours, np.sum(residuals**2, axis=0))

        return Statistic("spatial autocorrelation", self.name, self.columns, measure)

    def _terms(self, with_constants: bool) -> Iterator[tuple[str, Array]]:
        """Give the name and the (observations, columns) values of each term without latents.

        `with_constants` adds a choice's constants. Any other outcome has its terms centred, and
        always a constant, called "level". Random effects are left out.
        """
        index, matrix = self._equation.index, self._equation.index.matrix.tocsc()
        if not self._is_choice:
            yield "level", np.ones((len(self.weights), 1))
        for k in ordinary(index):
            term, column = index.terms[k], matrix[:, [k]].toarray().reshape(-1, index.width)
            if not term.has_latents and (
                not term.is_constant or (with_constants and self._is_choice)
            ):
                yield term.name, column if self._is_choice else column - column.mean()
        for name, column in numbers_read(index).items():
            offered = np.where(self._equation.available, column, np.nan)
            if not self._is_choice:
                yield name, column - column.mean()
            elif (offered > np.fmin.reduce(offered, axis=1, keepdims=True)).any():
                yield name, column  # one that is the same for all alternatives has no coefficient

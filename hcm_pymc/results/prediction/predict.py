"""The probabilities of each task's answers, at each of some values of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.gather import apart, extended, gathered
from hcm_pymc.errors import (
    DataError,
    SpecificationError,
    counted,
    listing,
    show,
    suggest,
    unavailable,
    warn,
)
from hcm_pymc.core.model import Graph
from hcm_pymc.core.spatial.model import SpatialGraph
from hcm_pymc.results.prediction.joint import Joint
from hcm_pymc.results.prediction.means import means
from hcm_pymc.spec.outcomes import as_tuple

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_MOST_CELLS = 20_000_000  # probabilities held at a time

# Makes a design with one person a row of the prediction, and flags the rows that can have it.
Case = Callable[[], tuple[Design, Flags]]


def main_outcomes(graph: Graph) -> list[str]:
    """Name the outcomes that are not indicators, or all if there are none."""
    return [x.label for x in graph.spec.outcomes] or list(graph.design.equations)


def pick_outcome(graph: Graph, outcome: str | None) -> str:
    """Check the name of an outcome. The default is the one that is not an indicator."""
    names = list(graph.design.equations)
    if outcome is None:
        if len(main := main_outcomes(graph)) > 1:
            raise SpecificationError(f"Say which outcome with outcome=: one of {listing(main)}.")
        return main[0]
    if outcome not in names:
        raise SpecificationError(f"There is no outcome {show(outcome)}. {suggest(outcome, names)}")
    return outcome


def read_design(graph: Graph, data: Any, names: Sequence[str], given: Sequence[str] = ()) -> Design:
    """Read what some predictions need, by default from the model's own data."""
    involved = graph.designer.with_causes([*names, *given])
    return graph.design if data is None else graph.designer.for_prediction(data, involved, given)


def _chances(graph: Graph, cases: Sequence[Case], rows: int, points: Array) -> Iterator[Array]:
    """Give each case's (cases, rows) share of the sum of their likelihoods."""
    step = max(1, _MOST_CELLS // (rows * len(cases)))
    for some in np.split(points, range(step, len(points), step)):
        logs = np.full((len(some), len(cases), rows), -np.inf)
        for k, (design, offered) in enumerate(case() for case in cases):
            if offered.any():
                likelihood = graph.likelihood_of(design, kind="auto").suited(points.mean(axis=0))
                logs[:, k, offered] = [likelihood.by_person(point)[offered] for point in some]
        yield from (softmax(x, axis=0) for x in logs)


class Prediction:
    """Some outcomes together, given the answers to others or a `history` of the same persons.

    Attributes
    ----------
    main : Equation
        The one whose observations are the rows.
    columns : Index
        The levels or their combinations, or for a number its name.
    """

    def __init__(
        self,
        graph: Graph,
        design: Design,
        names: Sequence[str],
        given: Sequence[str] = (),
        history: Design | None = None,
    ) -> None:
        self._graph, self._design, self._history = graph, design, history
        self._joint = None
        if history is None and (len(names) > 1 or given or graph.spec.is_joint):
            self._joint = Joint(graph, design, names, given)
            self.main, self.columns = self._joint.main, self._joint.columns
        else:
            self.main = design.equations[names[0]]
            self.columns = pd.Index(list(self.main.levels) or names)

    def at(self, points: Array) -> Iterator[Array]:
        """Give the (observations, columns) for each row of parameters."""
        graph, main, rows = self._graph, self.main, len(self.main.person)
        if isinstance(graph, SpatialGraph):
            return graph.probabilities(self._design, points)
        if self._joint:
            cases = self._joint.cases(points.mean(axis=0))
            return map(self._joint.summed, _chances(graph, cases, rows, points))
        if not main.levels:
            return (x[:, None] for x in means(graph, self._design, main, points))
        cases = [partial(self._case, level) for level in range(len(main.levels))]
        return (x.T for x in _chances(graph, cases, rows, points))

    def _case(self, level: int) -> tuple[Design, Flags]:
        main = self.main
        offered = main.available[:, level if main.index.width > 1 else 0]
        asked = apart(self._design, main, np.where(offered, level, np.nan))
        if self._history is not None:
            classes = self._graph.spec.classes
            asked = extended(self._history, asked, bool(classes and classes.per_task))
        return asked, offered

    def mean(self, points: Array) -> Array:
        """Average over the rows of parameters."""
        return np.asarray(sum(self.at(points)) / len(points))

    def frame(self, values: Array) -> pd.DataFrame:
        """Label the observations' values, with a row a task."""
        tasks = self._design.tasks.get(self.main.table, self.main.units)
        return pd.DataFrame(
            values[self.main.units.of_row[tasks.first_row]], tasks.ids, self.columns
        )


def _check_history(graph: Graph, equation: Equation, is_own: bool) -> None:
    if graph.spec.options.person is None and not is_own:
        raise SpecificationError(
            "history= finds each person by their id, and the model has no person=. Add it, or "
            "condition on answers in the same rows with given=."
        )
    if graph.spec.spatial or graph.design.chain or graph.spec.correlate or not equation.levels:
        raise unavailable(
            "history= for a number, a spatial model, or causes or correlations among outcomes",
            "Condition on answers in the same rows with given=.",
        )


def _given_history(graph: Graph, design: Design, name: str, history: Any, points: Array) -> Array:
    """Predict for known persons given all their answers, and for the others as for new ones."""
    equation = design.equations[name]
    _check_history(graph, equation, history is True and design is graph.design)
    past = graph.design if history is True else graph.designer.whole(history, answered=True)
    ids = design.persons.ids
    found = np.arange(len(ids)) if past is design else past.persons.ids.get_indexer(ids)
    if design.persons.ids.name != past.persons.ids.name or (found < 0).all():
        raise DataError(
            f"No {show(graph.spec.options.person)} of data is in the history, whose ids are like "
            f"{listing(past.persons.ids, 3)}. Add that column, or leave history= out."
        )
    own = gathered(past, np.maximum(found, 0)[equation.person])
    if (found < 0).any():
        warn(
            f"There is no history for {counted(int((found < 0).sum()), 'person')} of data "
            f"({listing(design.persons.ids[found < 0], 3)}), who are predicted as new persons."
        )
    values = Prediction(graph, design, [name], history=own).mean(points)
    if (is_new := found[equation.person] < 0).any():
        values[is_new] = Prediction(graph, design, [name]).mean(points)[is_new]
    return values


def predict(
    fit: "Fit",
    data: Any = None,
    outcome: Any = None,
    *,
    given: Any = None,
    history: Any = None,
    draws: int = 200,
) -> pd.DataFrame:
    """Predict an outcome, by default for a new person: from the predictors alone.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames, optional
        Laid out as the model's own, which is the default. It needs no response columns.
    outcome : str or list of str, optional
        By default, the one outcome that is not an indicator. Several get joint probabilities.
        Any outcome that causes one is summed out, so a change in `data` passes through it.
    given : str or list of str, optional
        Outcomes or indicators on whose answers in `data` the prediction is conditional.
    history : True or DataFrame, optional
        Predict for known persons, given all that they answered in the fitted data or in this.
        That tells their latents, tastes and class.
    draws : int
        "advi" and "nuts" average over this many draws; "ml" and "map" use the mode.

    Returns
    -------
    DataFrame
        A row a task, and the probability of each alternative or level; for a ranking,
        that of coming first; for a number or a count, its mean.
    """
    graph, points = fit._graph, fit._points(draws)
    names = [pick_outcome(graph, x) for x in as_tuple(outcome) or [None]]
    known = [pick_outcome(graph, x) for x in (() if given is None else as_tuple(given))]
    design, past = read_design(graph, data, names, known), None
    if history is not None and history is not False:
        if known or len(names) > 1:
            raise SpecificationError("history= takes one outcome, and no given=. Keep one of them.")
        values = _given_history(graph, design, names[0], history, points)
        return Prediction(graph, design, names).frame(values)
    if graph.spec.classes and (known or len(names) > 1):
        main = design.equations[names[0]]
        if len(names) > 1 or not main.levels or set(known) & {*main_outcomes(graph), *names}:
            raise unavailable(
                "With classes, a joint prediction or one given another outcome",
                "Ask for one outcome with levels, given indicators or with history=.",
            )
        answered = replace(design, equations={x: design.equations[x] for x in known})
        past = gathered(answered, main.person)
    prediction = Prediction(graph, design, names, known, past)
    return prediction.frame(prediction.mean(points))

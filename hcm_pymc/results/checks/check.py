"""Predictive checks: statistics of the survey, against those of simulated ones."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.design.space.places import check_planar, read_places
from hcm_pymc.design.space.rules import by_distance
from hcm_pymc.errors import SpecificationError
from hcm_pymc.core.model import Graph
from hcm_pymc.results.checks import replicate
from hcm_pymc.results.prediction.predict import Prediction, main_outcomes
from hcm_pymc.results.prediction.segments import Segments
from hcm_pymc.results.checks.statistics import OfOutcome, Statistic, correlations
from hcm_pymc.spec.spatial import Nearest, SpatialSpec

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

# The chance of a false flag anywhere in the table, and the most that a flagged p-value can be.
_FALSE_FLAG, _MOST_P = 0.01, 0.025
_NEIGHBOURS, _FEWEST_DRAWS = 8, 100


def _neighbours(graph: Graph, coordinates: Any) -> Any:
    """Give the row-normalised weights among the persons, if there is a way to tell."""
    space, places = graph.design.space, None
    if coordinates is not None:
        people, given = graph.designer.people(), SpatialSpec(coordinates=coordinates).coordinates
        check_planar(places := read_places(people.table, given, people.units.first_row))
    elif space and space.weights is not None:
        return space.weights
    if places := places or (space and space.places):
        rule = Nearest(min(_NEIGHBOURS, len(places.points) - 1))
        return by_distance(rule, places, graph.design.persons.ids, "coordinates=", []) / rule.k
    if space and len(space.pairs):
        links = sparse.csr_array((np.ones(len(space.pairs)), space.pairs.T), [len(space.rank)] * 2)
        return sparse.diags_array(1 / np.maximum((links + links.T).sum(axis=1), 1)) @ (
            links + links.T
        )
    return None


def _statistics(
    graph: Graph, point: Array | None, by: Any, coordinates: Any
) -> Iterator[Statistic]:
    design, main, outcomes = graph.design, main_outcomes(graph), []
    for name in dict.fromkeys([*main, *design.equations]):
        equation, chances = design.equations[name], None
        if point is not None and name in main and equation.levels:
            chances = Prediction(graph, design, [name]).mean(point[None])
        outcomes.append(OfOutcome(equation, design.weights, chances))
    yield from (x.shares() for x in outcomes)
    own = outcomes[: len(main)]
    if by is not None:
        yield from (x.shares(Segments(graph.designer, None, x.name, by)) for x in own)
    yield from correlations(outcomes, design.weights)
    for method in (
        OfOutcome.switching,
        OfOutcome.persistence,
        OfOutcome.spread,
        OfOutcome.calibration,
    ):
        yield from (statistic for x in own for statistic in method(x))
    if (weights := _neighbours(graph, coordinates)) is not None:
        yield from (x.autocorrelation(weights) for x in own)


def check_draws(draws: Any) -> None:
    """Refuse too few simulated surveys to tell a tail."""
    if not isinstance(draws, int | np.integer) or draws < _FEWEST_DRAWS:
        raise SpecificationError(
            f"draws={draws!r} is too few for a check. Use {_FEWEST_DRAWS} or more."
        )


def table(
    graph: Graph,
    surveys: Iterable[Mapping[str, Array]],
    point: Array | None,
    by: Any = None,
    coordinates: Any = None,
) -> pd.DataFrame:
    """Compare the answers with some surveys. Statistics that need predictions are at `point`."""
    statistics = list(_statistics(graph, point, by, coordinates))

    def measure(answers: Mapping[str, Array]) -> Array:
        return np.concatenate([np.ravel(x.of(answers)) for x in statistics])

    with np.errstate(all="ignore"):  # a prior can make numbers too large to cube
        observed = measure({name: x.answers for name, x in graph.design.equations.items()})
        drawn = np.array([measure(answers) for answers in surveys])
        gap, sd = observed - drawn.mean(axis=0), drawn.std(axis=0)
        z = np.where(np.abs(gap) > 1e-12 * (1 + np.abs(observed)), gap / sd, 0.0)
    tails = np.minimum((drawn <= observed).sum(axis=0), (drawn >= observed).sum(axis=0))
    p = np.minimum(1, 2 * (tails + 1) / (len(drawn) + 1))
    low, median, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
    flag = (np.abs(z) > -ndtri(_FALSE_FLAG / 2 / len(z))) & (p < _MOST_P)
    columns = {"observed": observed, "expected": median, "2.5%": low, "97.5%": high}
    rows = [(x.check, x.outcome, item) for x in statistics for item in x.items]
    found = pd.DataFrame(rows, columns=["check", "outcome", "item"])
    return found.assign(**columns, z=z, p_value=p, flag=flag)


def check(
    fit: "Fit", *, by: Any = None, coordinates: Any = None, draws: int = 200, random_seed: Any = 0
) -> pd.DataFrame:
    """Compare the survey with `draws` surveys simulated from the fit, and `flag` any misfit.

    A row is a statistic, with its `observed` value, the median and the 95% interval of the
    simulated ones, its distance `z` from those in sds, and its two-sided tail probability. The
    flags allow for the number of rows: a right model gets one in under 1% of surveys.

    Parameters
    ----------
    by : str or list of str, optional
        Columns whose segments' shares are checked too.
    coordinates : list or dict, optional
        As for `SpatialGOR`: to check any model for spatial autocorrelation among 8 neighbours.
    """
    check_draws(draws)
    surveys = replicate.replicates(fit._graph, fit._estimate, draws, random_seed)
    return table(fit._graph, surveys, fit._estimate.point, by, coordinates)

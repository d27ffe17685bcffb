"""The table of a predictive check: statistics of the survey against those of simulated surveys.

Each statistic gets a two-sided tail probability among the simulated values, and its distance z from
their mean in sds. It is flagged if that probability is small and z is beyond Bonferroni's limit for
the whole table. A few hundred simulations cannot resolve so small a tail themselves, which is why
the limit applies to z. `Fit.check`, `Fit.plot_ppc` and `Model.check_prior` use this.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.space.places import check_planar, read_places
from hcm_pymc.design.space.rules import Weights, by_distance
from hcm_pymc.errors import SpecificationError
from hcm_pymc.inference.settings import check_counts
from hcm_pymc.results.arguments import CoordinateColumns, Names, Seed
from hcm_pymc.results.checks import replicate
from hcm_pymc.results.checks.correlations import correlations
from hcm_pymc.results.checks.statistics import Answers, OutcomeStatistics, Statistic
from hcm_pymc.results.prediction.predict import Prediction, main_outcomes
from hcm_pymc.results.prediction.segments import Segments
from hcm_pymc.results.state import FitState
from hcm_pymc.spec.spatial import Nearest, SpatialSpec

# The chance of a false flag anywhere in the table, and the most that a flagged p-value can be.
_FALSE_FLAG, _MOST_P = 0.01, 0.025
_NEIGHBOURS = 8
_FEWEST_DRAWS = 100


def posterior_check(
    state: FitState,
    by: Names | None,
    coordinates: CoordinateColumns | None,
    draws: int,
    random_seed: Seed,
) -> pd.DataFrame:
    """Compare the survey with `draws` surveys simulated from the fit; see `Fit.check`."""
    _check_draws(draws)
    surveys = replicate.replicates(state.core, state.estimate, draws, random_seed)
    return table(state.core, surveys, state.estimate.point, by, coordinates)


def prior_check(
    core: ModelCore,
    by: Names | None,
    coordinates: CoordinateColumns | None,
    draws: int,
    random_seed: Seed,
) -> pd.DataFrame:
    """Compare the survey with `draws` simulated from the priors; see `Model.check_prior`."""
    _check_draws(draws)
    return table(core, replicate.prior_surveys(core, draws, random_seed), None, by, coordinates)


def table(
    core: ModelCore,
    surveys: Iterable[Answers],
    point: Array | None,
    by: Names | None,
    coordinates: CoordinateColumns | None,
) -> pd.DataFrame:
    """Compare the model's own answers with simulated surveys, in a row for each statistic.

    Statistics that need predictions take them at the parameters `point`. If that is None, residuals
    are from the mean, and calibration and taste spread are left out.
    """
    statistics = list(_statistics(core, point, by, coordinates))

    def measure(answers: Answers) -> Array:
        return np.concatenate([np.ravel(x.of(answers)) for x in statistics])

    with np.errstate(all="ignore"):  # a prior can make numbers too large to cube
        observed = measure({name: x.answers for name, x in core.design.equations.items()})
        simulated = np.array([measure(answers) for answers in surveys])  # (surveys, rows)
        distance, sd = observed - simulated.mean(axis=0), simulated.std(axis=0)
        z = np.where(np.abs(distance) > 1e-12 * (1 + np.abs(observed)), distance / sd, 0.0)
    in_tail = np.minimum((simulated <= observed).sum(axis=0), (simulated >= observed).sum(axis=0))
    p = np.minimum(1, 2 * (in_tail + 1) / (len(simulated) + 1))
    low, median, high = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    flag = (np.abs(z) > -ndtri(_FALSE_FLAG / 2 / len(z))) & (p < _MOST_P)
    columns = {"observed": observed, "expected": median, "2.5%": low, "97.5%": high}
    rows = [(x.check, x.outcome, item) for x in statistics for item in x.items]
    found = pd.DataFrame(rows, columns=["check", "outcome", "item"])
    return found.assign(**columns, z=z, p_value=p, flag=flag)


def _check_draws(draws: int) -> None:
    """Refuse too few simulated surveys to tell a tail."""
    check_counts(draws=draws)
    if draws < _FEWEST_DRAWS:
        raise SpecificationError(
            f"draws={draws!r} is too few for a check. Use {_FEWEST_DRAWS} or more."
        )


def _statistics(
    core: ModelCore, point: Array | None, by: Names | None, coordinates: CoordinateColumns | None
) -> Iterator[Statistic]:
    """List the statistics in the table's order. Indicators have only shares and correlations."""
    design, main_names, outcomes = core.design, main_outcomes(core), []
    for name in dict.fromkeys([*main_names, *design.equations]):
        equation, predicted = design.equations[name], None
        if point is not None and name in main_names and equation.levels:
            predicted = Prediction(core, design, [name]).mean(point[None])
        if point is not None:
            equation = replace(equation, index=equation.index.at(core.parameters.values(point)))
        outcomes.append(OutcomeStatistics(equation, design.weights, predicted))
    main = outcomes[: len(main_names)]
    yield from (x.shares() for x in outcomes)
    if by is not None:
        yield from (x.shares(Segments(core.designer, None, x.name, by)) for x in main)
    yield from correlations(outcomes, design.weights)
    yield from (statistic for x in main for statistic in x.switching())
    yield from (statistic for x in main for statistic in x.persistence())
    yield from (statistic for x in main for statistic in x.taste_spread())
    yield from (statistic for x in main for statistic in x.calibration())
    if (weights := _spatial_weights(core, coordinates)) is not None:
        yield from (x.autocorrelation(weights) for x in main)


def _spatial_weights(core: ModelCore, coordinates: CoordinateColumns | None) -> Weights | None:
    """Give the row-normalised (persons, persons) weights of Moran's I, or None without any.

    They come from the first of these that there is: nearest neighbours by `coordinates`, a spatial
    model's own weights, nearest neighbours by its coordinates, or the pairs of its likelihood.
    """
    space = core.design.space
    places = space.places if space else None
    if coordinates is not None:
        people, columns = core.designer.people(), SpatialSpec(coordinates=coordinates).coordinates
        assert columns
        check_planar(places := read_places(people.table, columns, people.units.first_row))
    elif space and space.weights is not None:
        return space.weights
    if places:
        rule = Nearest(min(_NEIGHBOURS, len(places.points) - 1))
        return by_distance(rule, places, core.design.persons.ids, "coordinates=", []) / rule.k
    if space and len(space.pairs):
        persons = len(core.design.weights)
        links = sparse.csr_array((np.ones(len(space.pairs)), space.pairs.T), (persons, persons))
        links = links + links.T
        return sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
    return None

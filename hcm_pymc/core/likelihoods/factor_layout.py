"""Build the `FactorTable` of a model from its outcomes and its `Expansion`.

There are three sources of factors:

- An outcome with independent errors lists its own (`OutcomeModel.factors`).
- Outcomes whose normal errors correlate share one factor for each observation: the joint
  probability of their propensities. So does an outcome that says `is_rectangle`.
- A skew-normal density is a normal one times 2 Phi(w . errors). Each person gets that Phi as a
  further factor, and the likelihood adds the log of 2.

`quadrature.likelihood` and `sampled.augmented` call `lay_out`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.factor_table import EntryMap, FactorTable
from hcm_pymc.core.likelihoods.indexing import rank_within, starts
from hcm_pymc.core.likelihoods.propensities import Propensities, joint_propensities
from hcm_pymc.core.likelihoods.terms import Terms, joined
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE, ONE, Factors, Linear
from hcm_pymc.kernels.factors.calling import WORK, FactorFunction
from hcm_pymc.kernels.factors.normal import normal_work, rectangle
from hcm_pymc.kernels.factors.ordered import ordered_probit
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.kernels.truncated import FAR

# Rough times in one lane: for each entry of a factor, and for each element of its scratch space.
_SECONDS_PER_ENTRY, _SECONDS_PER_WORK = 1e-9, 1e-9


class _AlikeFactors(NamedTuple):
    """Factors with one function and one shape.

    Attributes
    ----------
    outcome : str
        The name under which a sum over classes knows them.
    factors : Factors
        Their function, shape and observations. Its description of the inputs is not read.
    person : (factors,) int
    inputs : int
        How many inputs each has.
    terms : Terms
        Their inputs. Input i of factor p is the row ``p * inputs + i``.
    log_scale : sparse (factors * inputs, quantities), optional
        The log of a scale that multiplies each input.
    """

    outcome: str
    factors: Factors
    person: Ints
    inputs: int
    terms: Terms
    log_scale: sparse.csr_array | None = None


def lay_out(expansion: Expansion, mvncd: str) -> FactorTable:
    """Return the table of all factors. The name of the MVNCD method only affects their costs."""
    kinds: dict[FactorFunction, int] = {}
    shapes, work, by_factor, features, maps = [0.0], 0, [], [], []
    slots = expansion.class_sum.slot if expansion.class_sum else {}
    for alike in _all_factors(expansion):
        factors = alike.factors
        input_of_entry, feature, entries = _entries(alike, expansion.quantities.size)
        features.append(feature)
        maps.append(entries)
        kind = kinds.setdefault(factors.kernel, len(kinds))
        seconds = _seconds(alike, input_of_entry, mvncd)
        in_sum = alike.outcome in slots
        slot = slots[alike.outcome][factors.part, factors.observation] if in_sum else -1
        by_factor.append(
            np.broadcast_arrays(
                kind, len(shapes), alike.person, factors.dimension, seconds, slot, alike.inputs
            )
        )
        shapes += factors.shape
        work = max(work, factors.work)
    columns = [np.concatenate(column) for column in zip(*by_factor, strict=True)]
    feature = np.concatenate(features)
    return FactorTable(
        functions=tuple(kinds),
        shapes=np.array(shapes),
        work=WORK + work,
        kind=columns[0],
        shape_start=columns[1],
        person=columns[2],
        dimension=columns[3],
        seconds=columns[4],
        slot=columns[5],
        first_input=starts(columns[6]),
        # Each input begins with its one entry on the constant.
        input_start=np.append(np.flatnonzero(feature == 0), len(feature)),
        feature=feature,
        entries=EntryMap.stacked(maps),
    )


def _entries(alike: _AlikeFactors, quantities: int) -> tuple[Ints, Ints, EntryMap]:
    """Merge the terms that share an input and a feature into one entry.

    Returns the input and the feature of each entry, and the map to their values.
    """
    terms = alike.terms
    # present[r, f] tells whether input r has an entry on feature f. All have one on the constant.
    shape = len(alike.person) * alike.inputs, 1 + terms.feature.max(initial=0)
    present = np.zeros(shape, dtype=bool)
    present[:, 0] = present[terms.row, terms.feature] = True
    input_of_entry, feature = np.nonzero(present)
    # The entries are numbered along `present`, row by row.
    entry_of_term = (np.cumsum(present) - 1).reshape(shape)[terms.row, terms.feature]
    linear = sparse.csr_array(
        (terms.multiplier, (entry_of_term, terms.position)), (len(feature), quantities)
    )
    linear.eliminate_zeros()
    log_scale = None if alike.log_scale is None else alike.log_scale[input_of_entry]
    return input_of_entry, feature, EntryMap(linear, log_scale)


def _seconds(alike: _AlikeFactors, input_of_entry: Ints, mvncd: str) -> Array:
    """Guess the time that each factor takes."""
    entry_counts = np.bincount(input_of_entry // alike.inputs, minlength=len(alike.person))
    dimension, work = alike.factors.dimension, alike.factors.work
    own = methods.seconds_per_problem(mvncd, dimension) if dimension else _SECONDS_PER_WORK * work
    return np.asarray(_SECONDS_PER_ENTRY * entry_counts + own)


def _all_factors(expansion: Expansion) -> Iterator[_AlikeFactors]:
    """Yield the factors from the three sources in turn."""
    independent = [x for x in expansion.outcomes if x.name not in expansion.correlated]
    for outcome in (x for x in independent if not x.is_rectangle):
        for factors in outcome.factors(expansion.position):
            yield _own_factors(expansion, outcome, factors)
    for outcomes in (*expansion.correlated.groups, *([x] for x in independent if x.is_rectangle)):
        propensities = joint_propensities(expansion, outcomes)
        if len(propensities.person):
            yield from _rectangle_factors(outcomes[0].name, propensities)
    yield from _skew_factors(expansion)


def _own_factors(expansion: Expansion, outcome: OutcomeModel, factors: Factors) -> _AlikeFactors:
    """Expand the inputs ``index[plus] - index[minus] + offset`` of factors that an outcome gave."""
    arrays = np.broadcast_arrays(
        factors.observation[:, None], factors.plus, factors.minus, *factors.offset
    )
    # Each of these has an element for each input of each factor.
    observation, plus, minus, position, multiplier = (array.ravel() for array in arrays)
    shifted = np.flatnonzero(multiplier)
    offsets = Terms.constant(shifted, position[shifted], multiplier[shifted])
    indices = expansion.terms(outcome, observation, plus, minus)
    log_scale = None
    if (scale := outcome.equation.scale) is not None:
        slopes = expansion.selector(np.array([expansion.position[x] for x in outcome.scales]))
        has_index = sparse.diags_array(1.0 * ((plus != NONE) | factors.scales_offset))
        log_scale = sparse.csr_array(has_index @ scale.matrix[observation] @ slopes)
    person, inputs = outcome.equation.person[factors.observation], arrays[0].shape[1]
    terms = joined([indices, offsets])
    return _AlikeFactors(outcome.name, factors, person, inputs, terms, log_scale)


def _rectangle_factors(outcome: str, propensities: Propensities) -> Iterator[_AlikeFactors]:
    """Make a `rectangle` factor of the propensities of each observation, grouped by shape.

    With n propensities its inputs are n indices, n lower limits, n upper limits and the lower
    triangle of the covariance.
    """
    observation, pairs = propensities.part, propensities.pairs
    # For each propensity: its column in its factor, where the bounded ones come first; and the
    # shape of that factor, which is the numbers of all its propensities and of the bounded ones.
    column = rank_within(observation, propensities.observed)
    counts = [np.bincount(observation), np.bincount(observation, ~propensities.observed)]
    shapes = np.column_stack(counts)[observation]
    # The place of each covariance in the lower triangle, counted row by row.
    low, high = np.sort(column[pairs], axis=1).T
    in_triangle = high * (high + 1) // 2 + low

    def constants(row: Ints, numbers: Linear) -> Terms:
        return Terms.constant(row, numbers.position, np.clip(numbers.multiplier, -FAR, FAR))

    indices, every = propensities.terms, np.arange(len(column))
    lower, upper = constants(every, propensities.lower), constants(every, propensities.upper)
    covariances = constants(pairs[:, 0], propensities.covariance)
    for n, d in np.unique(shapes, axis=0).astype(int).tolist():
        has_shape, inputs = (shapes == (n, d)).all(axis=1), 3 * n + n * (n + 1) // 2
        observations, first = np.unique(observation[has_shape], return_index=True)
        # For each propensity of this shape, the first input of its factor.
        first_input = inputs * np.searchsorted(observations, observation)
        # Terms whose rows are propensities, and the input within the factor that each adds to.
        targets = [
            (indices, column[indices.row]),
            (lower, n + column),
            (upper, 2 * n + column),
            (covariances, 3 * n + in_triangle),
        ]
        terms = [x._replace(row=first_input[x.row] + i).take(has_shape[x.row]) for x, i in targets]
        factors = Factors(
            rectangle, observations, NONE, NONE, propensities.lower, (n, d), normal_work(n), d
        )
        person = propensities.person[has_shape][first]
        yield _AlikeFactors(outcome, factors, person, inputs, joined(terms))


def _skew_factors(expansion: Expansion) -> Iterator[_AlikeFactors]:
    """Write each Phi(w . errors) as an ordered probit with the cut points 0 and infinity.

    Without skew this yields one empty list of factors, so that `lay_out` has something to join
    even if nothing was answered.
    """
    everyone = np.arange(len(expansion.design.weights))
    indices = expansion.skew_terms(everyone)
    persons = everyone if indices else everyone[:0]
    # A person's three inputs are the index, the lower cut point and the upper cut point.
    upper = Terms.constant(3 * persons + 2, expansion.position[ONE], FAR)
    for terms in [joined([upper, x._replace(row=3 * x.row)]) for x in indices] or [upper]:
        offset = Linear(terms.position, terms.multiplier)
        factors = Factors(ordered_probit, persons, NONE, NONE, offset)
        yield _AlikeFactors("", factors, persons, 3, terms)

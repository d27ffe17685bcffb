"""Build the `FactorTable` of a model from its outcomes and its `Expansion`.

There are three sources of factors:

- An outcome with independent errors lists its own (`OutcomeModel.factors`).
- Outcomes whose normal errors correlate share one factor for each observation: the joint
  probability of their propensities. So does an outcome that says `is_rectangle`.
- A skew-normal density is a normal one times 2 Phi(w . errors). Each person gets that Phi as a
  further factor, and the likelihood adds the log of 2.

`task_factors` then merges those that involve task features. `quadrature.likelihood` and
`sampled.augmented` call `lay_out`.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.core.likelihoods.alike_factors import AlikeFactors, Shapes
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.factor_table import EntryMap, FactorTable
from hcm_pymc.core.likelihoods.indexing import rank_within, starts
from hcm_pymc.core.likelihoods.propensities import Propensities, joint_propensities
from hcm_pymc.core.likelihoods.task_factors import with_task_features
from hcm_pymc.core.likelihoods.terms import Terms, joined
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE, ONE, Factors, Linear
from hcm_pymc.kernels.factors.calling import WORK
from hcm_pymc.kernels.factors.normal import normal_work, rectangle
from hcm_pymc.kernels.factors.ordered import ordered_probit
from hcm_pymc.kernels.truncated import FAR

# The rough time in one lane for each entry of a factor.
_SECONDS_PER_ENTRY = 1e-9


def lay_out(expansion: Expansion, mvncd: str) -> FactorTable:
    """Return the table of all factors. The name of the MVNCD method only affects their costs."""
    shapes, work, by_factor, features, maps = Shapes(), 0, [], [], []
    slots = expansion.class_sum.slot if expansion.class_sum else {}
    for alike in _all_factors(expansion, shapes):
        factors = alike.factors
        input_of_entry, feature, entries = _entries(alike, expansion.quantities.size)
        features.append(feature)
        maps.append(entries)
        kind, shape_start = shapes.kind(factors.kernel), shapes.added(factors.shape)
        entry_counts = np.bincount(input_of_entry // alike.inputs, minlength=len(alike.person))
        seconds = _SECONDS_PER_ENTRY * entry_counts + alike.seconds(mvncd)
        in_sum = alike.outcome in slots
        slot = slots[alike.outcome][factors.part, factors.observation] if in_sum else -1
        by_factor.append(
            np.broadcast_arrays(
                kind, shape_start, alike.person, factors.dimension, seconds, slot, alike.inputs
            )
        )
        work = max(work, factors.work)
    columns = [np.concatenate(column) for column in zip(*by_factor, strict=True)]
    feature = np.concatenate(features)
    return FactorTable(
        functions=tuple(shapes.kinds),
        shapes=np.array(shapes.numbers, dtype=float),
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
        within=tuple(shapes.rules),
    )


def _entries(alike: AlikeFactors, quantities: int) -> tuple[Ints, Ints, EntryMap]:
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


def _all_factors(expansion: Expansion, shapes: Shapes) -> Iterator[AlikeFactors]:
    """Yield the factors from the three sources in turn."""
    independent = [x for x in expansion.outcomes if x.name not in expansion.correlated]
    for outcome in (x for x in independent if not x.is_rectangle):
        own = [_own_factors(expansion, outcome, x) for x in outcome.factors(expansion.position)]
        for part in dict.fromkeys(x.factors.part for x in own):
            in_part = [x for x in own if x.factors.part == part]
            yield from with_task_features(expansion, in_part, shapes)
    for outcomes in (*expansion.correlated.groups, *([x] for x in independent if x.is_rectangle)):
        propensities = joint_propensities(expansion, outcomes)
        if len(propensities.person):
            rectangles = list(_rectangle_factors(outcomes[0].name, propensities))
            yield from with_task_features(expansion, rectangles, shapes)
    yield from _skew_factors(expansion)


def _own_factors(expansion: Expansion, outcome: OutcomeModel, factors: Factors) -> AlikeFactors:
    """Expand the inputs ``index[plus] - index[minus] + offset`` of factors that an outcome gave."""
    arrays = np.broadcast_arrays(
        factors.observation[:, None], factors.plus, factors.minus, *factors.offset
    )
    # Each of these has an element for each input of each factor.
    observation, plus, minus, position, multiplier = (array.ravel() for array in arrays)
    shifted, is_scaled = np.flatnonzero(multiplier), (plus != NONE) | factors.scales_offset
    # A scale that is a task feature multiplies the terms, and any other the entries.
    feature = expansion.scale[outcome.name] * is_scaled[shifted]
    offsets = Terms(shifted, feature, position[shifted], multiplier[shifted])
    indices = expansion.terms(outcome, observation, plus, minus)
    logs = []
    if (scale := outcome.log_scale) and scale.is_plain:
        slopes = expansion.selector(np.array([expansion.position[x] for x in outcome.scales]))
        logs.append(scale.index.matrix[observation] @ slopes)
    if own := factors.log_scale:
        logs.append(expansion.selector(np.full(len(plus), own.position)) * own.multiplier)
    log_scale = sparse.csr_array(sparse.diags_array(1.0 * is_scaled) @ sum(logs)) if logs else None
    person, inputs = outcome.equation.person[factors.observation], arrays[0].shape[1]
    terms = joined([indices, offsets])
    return AlikeFactors(outcome.name, factors, person, inputs, terms, log_scale)


def _rectangle_factors(outcome: str, propensities: Propensities) -> Iterator[AlikeFactors]:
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
        yield AlikeFactors(outcome, factors, person, inputs, joined(terms))


def _skew_factors(expansion: Expansion) -> Iterator[AlikeFactors]:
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
        yield AlikeFactors("", factors, persons, 3, terms)

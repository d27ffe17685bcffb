"""Write the sparse map from the quantities to the blocks of `kernels.gaussian`.

`batching` has given each propensity its place. Here every number of a block (a limit, a covariance,
a loading, a mean or correlation of the latents) becomes a sum of *entries*, each a multiple of one
quantity. This runs once for a model, and the kernel applies the map in each evaluation.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.gaussian.batching import Plan
from hcm_pymc.core.likelihoods.indexing import starts
from hcm_pymc.core.likelihoods.propensities import Propensities
from hcm_pymc.core.outcomes.representation import ONE
from hcm_pymc.core.structure.latents import correlation_label
from hcm_pymc.kernels.gaussian.evaluate import SHAPE, SIZE, SOLVER, PackedBlocks
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.mvncd.block import COV, LOWER, UPPER

# Gradients are summed chunk by chunk in a fixed order, so the threads cannot change the result.
_MOST_CHUNKS = 64


class _Entries(NamedTuple):
    """Each adds ``multiplier * quantities[position]`` to one element of a block, in one lane."""

    lane: Ints
    element: Ints
    position: Ints | int
    multiplier: Array | float


def pack(expansion: Expansion, propensities: Propensities, plans: Sequence[Plan]) -> PackedBlocks:
    """Pack the blocks of all plans, one plan after another. Solver k is that of plan k."""
    found, first_lane = [], 0
    for plan in plans:
        for entries in (
            *_propensity_entries(expansion, propensities, plan),
            *_latent_entries(expansion, plan),
            *_padding_entries(expansion, plan),
        ):
            lane, element, position, multiplier = np.broadcast_arrays(*entries)
            # A large model has millions of entries, so the indices are kept narrow.
            columns = (
                (first_lane + lane).astype(np.int32),
                (element * WIDTH + lane % WIDTH).astype(np.uint32),
                position.astype(np.uint32),
                multiplier,
            )
            found.append([column[multiplier != 0] for column in columns])
        first_lane += len(plan.lane_person)
    lane, offset, position, multiplier = (np.concatenate(x) for x in zip(*found, strict=True))

    shapes = [shape for plan in plans for shape in plan.shapes]
    blocks = np.empty((len(shapes), 3), dtype=np.intp)
    blocks[:, SOLVER] = np.repeat(np.arange(len(plans)), [len(plan.shapes) for plan in plans])
    blocks[:, SHAPE] = starts([len(shape) for shape in shapes])[:-1]
    # A block ends with the latents' mean and covariance.
    blocks[:, SIZE] = np.concatenate([x.latent_offset + (1 + x.latents) * x.latents for x in plans])

    # Lane by lane, successive entries add to different quantities and need not wait on each other.
    order = np.argsort(lane, kind="stable")
    first_lanes = np.arange(len(blocks) + 1) * WIDTH
    return PackedBlocks(
        chunk_start=np.linspace(0, len(blocks), min(len(blocks), _MOST_CHUNKS) + 1).astype(np.intp),
        blocks=blocks,
        shapes=np.concatenate(shapes).astype(float),
        largest_block=int(blocks[:, SIZE].max()),
        largest_work=max(int(plan.work) for plan in plans),
        entry_start=np.searchsorted(lane[order], first_lanes).astype(np.uint64),
        offset=offset[order],
        position=position[order],
        multiplier=multiplier[order],
    )


def _propensity_entries(
    expansion: Expansion, propensities: Propensities, plan: Plan
) -> Iterator[_Entries]:
    """Yield the limits, the loadings and the errors' covariance of the plan's propensities."""
    places = plan.places
    # The number of each propensity among the plan's rows, or -1 if another plan has it.
    in_plan = np.full(len(propensities.person), -1)
    in_plan[plan.rows] = np.arange(len(plan.rows))
    terms = propensities.terms.take(in_plan[propensities.terms.row] >= 0)
    terms = terms._replace(row=in_plan[terms.row])

    # The kernel's propensities have no constant, so that part of an index is taken off the limits.
    for line, limit in ((LOWER, propensities.lower), (UPPER, propensities.upper)):
        # An observed value stands in the upper limit alone.
        is_used = ~propensities.observed[plan.rows] | (line == UPPER)
        multiplier, element = limit.multiplier[plan.rows], places.element(line)
        yield _Entries(
            places.lane, element, limit.position[plan.rows], np.where(is_used, multiplier, 0.0)
        )
        shift = terms.take((terms.feature == 0) & (is_used & np.isfinite(multiplier))[terms.row])
        yield _Entries(
            places.lane[shift.row], element[shift.row], shift.position, -shift.multiplier
        )

    # Feature 1 + a is latent a. A part's (columns, latents) loadings follow its covariance.
    loadings = terms.take(terms.feature > 0)
    at = places.take(loadings.row)
    first_loading = at.offset + (COV + at.width) * at.width
    element = first_loading + at.column * expansion.size + loadings.feature - 1
    yield _Entries(at.lane, element, loadings.position, loadings.multiplier)

    # Both rows of a covariance are in one part. It goes to the lower triangle.
    is_own = in_plan[propensities.pairs[:, 0]] >= 0
    first, second = in_plan[propensities.pairs[is_own]].T
    low, high = np.sort([places.column[first], places.column[second]], axis=0)
    at, covariance = places.take(first)._replace(column=low), propensities.covariance
    yield _Entries(
        at.lane, at.element(COV + high), covariance.position[is_own], covariance.multiplier[is_own]
    )


def _latent_entries(expansion: Expansion, plan: Plan) -> Iterator[_Entries]:
    """Yield the latents' mean and covariance, for each lane whose group involves them."""
    lane = np.flatnonzero((plan.lane_person >= 0) & (np.repeat(plan.latents, WIDTH) > 0))
    offset, size, names = plan.latent_offset[lane // WIDTH], expansion.size, expansion.names
    for a, matrix in enumerate(expansion.means(plan.lane_person[lane])):
        mean = matrix.tocoo()
        yield _Entries(lane[mean.row], offset[mean.row] + a, mean.col, mean.data)
    # The covariance follows the mean, row by row. It is a correlation matrix, in which the pairs
    # that have no parameter stay at 0.
    for a, b in np.ndindex(size, size):
        label = ONE if a == b else correlation_label(names[min(a, b)], names[max(a, b)])
        if label in expansion.position:
            yield _Entries(lane, offset + (1 + a) * size + b, expansion.position[label], 1.0)


def _padding_entries(expansion: Expansion, plan: Plan) -> Iterator[_Entries]:
    """Fill the padding with independent propensities whose likelihood is 1.

    A bounded one has infinite limits. An observed one is 0, with the variance that makes its
    density 1 there.
    """
    if plan.padding is None:
        return
    (bounded, observed), one = plan.padding, expansion.position[ONE]
    yield _Entries(bounded.lane, bounded.element(LOWER), one, -np.inf)
    yield _Entries(bounded.lane, bounded.element(UPPER), one, np.inf)
    yield _Entries(bounded.lane, bounded.element(COV + bounded.column), one, 1.0)
    yield _Entries(observed.lane, observed.element(COV + observed.column), one, 1 / (2 * math.pi))

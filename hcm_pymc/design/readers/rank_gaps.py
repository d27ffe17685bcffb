"""Work out from the gaps in a task's ranks where its alternatives without a rank lie.

Ranks that count from the best without a gap, as 1, 2 do, are above all the blanks. Ranks that
follow a gap and run to the last place, as the 4 of 1, NaN, NaN, 4 does, are below all the blanks,
which are then a tie between the two. A rank with a gap on both sides, as the 3 of 1, NaN, 3, NaN,
has some blanks above it and some below, and the table does not say which.
"""

import numpy as np

from hcm_pymc.arrays import Array, Flags


def find_gaps(ranks: Array, available: Flags) -> tuple[Array, Flags]:
    """Place the blanks of (tasks, alternatives) ranks.

    Returns
    -------
    rank_of_blanks : (tasks,) float
        A rank that puts the task's blanks above its worst ranks, or NaN if they are below all.
    is_unclear : (tasks,) bool
        Whether the task has blanks, and a rank with a gap on both sides.
    """
    rank_of_blanks, is_unclear = np.full(len(ranks), np.nan), np.zeros(len(ranks), dtype=bool)
    offered, ranked = available.sum(axis=1), (~np.isnan(ranks)).sum(axis=1)
    tasks = np.flatnonzero((ranked > 0) & (ranked < offered))
    if not len(tasks):
        return rank_of_blanks, is_unclear
    # A row of `steps` has a task's ranks in rising order, and then NaN.
    steps = np.sort(ranks[tasks], axis=1)[:, : ranked[tasks].max()]
    place = np.arange(steps.shape[1])
    starts_tie = np.diff(steps, axis=1, prepend=-np.inf) != 0
    ends_tie = np.diff(steps, axis=1, append=np.inf) != 0
    # For each entry, how many ranks of its task are better, and how many are better or equal.
    better = np.maximum.accumulate(np.where(starts_tie, place, 0), axis=1)
    no_worse = np.minimum.accumulate(np.where(ends_tie, place + 1, len(place))[:, ::-1], axis=1)
    # However ties are numbered, a rank without a gap before it is at most the second count.
    follows_gap = steps > no_worse[:, ::-1]
    # The place that is reached by counting on from each rank through all that are no better.
    reaches = steps + (ranked[tasks, None] - better) - 1
    is_worst = np.logical_or.accumulate(follows_gap & (reaches >= offered[tasks, None]), axis=1)
    is_unclear[tasks] = (follows_gap & ~is_worst).any(axis=1)
    has_worst = is_worst.any(axis=1)
    steps, first = steps[has_worst], is_worst[has_worst].argmax(axis=1)
    below = steps[np.arange(len(steps)), first]
    above = np.where(first > 0, steps[np.arange(len(steps)), first - 1], 0.0)
    rank_of_blanks[tasks[has_worst]] = np.where(above + 1 < below, above + 1, (above + below) / 2)
    return rank_of_blanks, is_unclear

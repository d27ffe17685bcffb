"""Index arithmetic for lists that are stored as one flat array, cut into consecutive runs.

The likelihoods hold ragged data, such as the inputs of each factor, in that form. An array `start`
with one more entry than there are runs says that run k is ``start[k]:start[k + 1]``.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hcm_pymc.arrays import Array, Flags, Ints


def starts(lengths: ArrayLike) -> Ints:
    """Return where each run starts, and then where the last one ends.

    >>> starts([2, 0, 3]).tolist()
    [0, 2, 2, 5]
    """
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.intp)


def indices_of_runs(start: Ints, chosen: Ints) -> Ints:
    """Return the indices that make up the chosen runs, one run after another.

    >>> indices_of_runs(np.array([0, 2, 2, 5]), np.array([2, 0])).tolist()
    [2, 3, 4, 0, 1]
    """
    lengths = start[chosen + 1] - start[chosen]
    # How far each run lies in the flat array from where it lies in the result.
    shift = start[chosen] - starts(lengths)[:-1]
    return np.repeat(shift, lengths) + np.arange(lengths.sum())


def rank_within(group: Ints, *keys: Ints | Flags) -> Ints:
    """Rank the members of each group from 0, by the first key, then by the second, and so on.

    Members with equal keys keep their order.

    >>> rank_within(np.array([0, 1, 0, 0]), np.array([9, 9, 5, 9])).tolist()
    [1, 0, 0, 2]
    """
    order = np.lexsort((*keys[::-1], group))
    group_start = starts(np.bincount(group))
    rank = np.empty(len(group), dtype=int)
    rank[order] = np.arange(len(group)) - group_start[group[order]]
    return rank


def starts_of_equal_rows(table: Ints) -> Ints:
    """Return where each run of equal rows starts, and where the last ends. No entry is negative.

    >>> starts_of_equal_rows(np.array([[1, 2], [1, 2], [1, 3]])).tolist()
    [0, 2, 3]
    """
    is_new = np.diff(table, axis=0, prepend=-1).any(axis=1)
    return np.append(np.flatnonzero(is_new), len(table))


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """Put (count, rows, columns) blocks along the diagonal of a sparse matrix."""
    count, rows, columns = blocks.shape
    layout = (blocks, np.arange(count), np.arange(count + 1))
    return sparse.bsr_array(layout, (count * rows, count * columns)).tocsr()

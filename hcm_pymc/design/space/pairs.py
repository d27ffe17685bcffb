"""Choose the pairs of units whose joint probabilities make the composite likelihood.

Each public function gives a (pairs, 2) array of row positions, in which a pair occurs once, with
the lower position first. A link is a non-zero spatial weight.
"""

import numpy as np

from hcm_pymc.arrays import Array, Flags, Ints
from hcm_pymc.design.space.places import Places
from hcm_pymc.design.space.rules import TIE, Weights
from hcm_pymc.errors import DataError

MOST_PAIRS = 3_000_000
_ALL_UP_TO = 15  # by default, a unit with no more links than this is paired along them all
_STRONGEST = 10  # any other unit is paired along this many, and those tied with the last
_WITH_TIES = 40  # unless the ties make more than this


def distinct(first: Ints, second: Ints, units: int) -> Ints:
    """Give the distinct unordered pairs among the links from `first` to `second`."""
    low, high = (pick(first, second).astype(np.int64) for pick in (np.minimum, np.maximum))
    # Write each pair as one number to find the distinct ones, and then split it again.
    pairs = np.column_stack(np.divmod(np.unique(low * units + high), units))
    if len(pairs) > MOST_PAIRS:
        raise DataError(
            f"pairs= makes {len(pairs):,} pairs, and the limit is {MOST_PAIRS:,}. Distant pairs "
            "say little about the lag: use a shorter band, or pairs=hcm.Nearest(10)."
        )
    return pairs


def listed(given: object, units: int) -> Ints:
    """Check the pairs of row positions that the analyst listed, and drop the repeats."""
    pairs = np.asarray(given)
    is_listed = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu" and len(pairs)
    if not is_listed or pairs.min() < 0 or pairs.max() >= units or (np.diff(pairs) == 0).any():
        raise DataError(
            f"pairs= must list two different row positions, from 0 to {units - 1}, in each row of "
            "an array with two columns. It also takes hcm.DistanceBand(r) and hcm.Nearest(k)."
        )
    return distinct(pairs[:, 0], pairs[:, 1], units)


def strongest(weights: Weights, places: Places | None, rank: Ints) -> Ints:
    """Pair each unit with the neighbours that have the largest weights in its row.

    Among equal weights the nearer come first. A few that are still tied all count. Of many, those
    count that follow the unit in the fixed shuffle `rank`.
    """
    units, firsts, seconds = len(rank), [], []
    for unit in range(units):
        if isinstance(weights, np.ndarray):
            others = np.flatnonzero(weights[unit])
            strength = weights[unit, others]
        else:
            span = slice(*weights.indptr[unit : unit + 2])  # the stored entries of its row
            others, strength = weights.indices[span], weights.data[span]
        if len(others) > _ALL_UP_TO:
            others = others[_lowest(-strength)]
            if places and len(others) > _STRONGEST:
                others = others[_lowest(places.between(unit, others))]
            if len(others) > _WITH_TIES:
                others = others[np.argsort((rank[others] - rank[unit]) % units)[:_STRONGEST]]
        firsts.append(np.full(len(others), unit))
        seconds.append(others)
    return distinct(np.concatenate(firsts), np.concatenate(seconds), units)


def _lowest(costs: Array) -> Flags:
    """Flag the `_STRONGEST` lowest costs, and any that are tied with the last of them."""
    last = np.partition(costs, _STRONGEST - 1)[_STRONGEST - 1]
    return costs <= last + TIE * abs(last)

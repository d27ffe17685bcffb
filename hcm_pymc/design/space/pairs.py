"""Choose the pairs of units whose probabilities make the composite likelihood."""

from typing import Any

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.space.places import Places
from hcm_pymc.design.space.rules import TIE
from hcm_pymc.errors import DataError

MOST_PAIRS = 3_000_000
# A unit keeps all its links up to the first number, and otherwise its strongest.
_ALL_UP_TO, _STRONGEST, _WITH_TIES = 15, 10, 40


def distinct(first: Any, second: Any, units: int) -> Ints:
    """Give the distinct (pairs, 2) among links, the lower position first."""
    low, high = (pick(first, second).astype(np.int64) for pick in (np.minimum, np.maximum))
    pairs = np.column_stack(np.divmod(np.unique(low * units + high), units))
    if len(pairs) > MOST_PAIRS:
        raise DataError(
            f"pairs= makes {len(pairs):,} pairs, and the limit is {MOST_PAIRS:,}. Distant pairs "
            "say little about the lag: use a shorter band, or pairs=hcm.Nearest(10)."
        )
    return pairs


def listed(given: Any, units: int) -> Ints:
    """Check pairs of row positions."""
    pairs = np.asarray(given)
    is_listed = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu" and len(pairs)
    if not is_listed or pairs.min() < 0 or pairs.max() >= units or (np.diff(pairs) == 0).any():
        raise DataError(
            f"pairs= must list two different row positions, from 0 to {units - 1}, in each row of "
            "an array with two columns. It also takes hcm.DistanceBand(r) and hcm.Nearest(k)."
        )
    return distinct(pairs[:, 0], pairs[:, 1], units)


def strongest(weights: Any, places: Places | None, rank: Ints) -> Ints:
    """Pair each unit with those that weigh most on it.

    Among equal weights the nearer come first. A few that are still tied all count, and of many,
    those next to the unit in `rank`.
    """
    units, firsts, seconds = len(rank), [], []
    for unit in range(units):
        if sparse.issparse(weights):
            span = slice(*weights.indptr[unit : unit + 2])
            others, strength = weights.indices[span], weights.data[span]
        else:
            strength = weights[unit, others := np.flatnonzero(weights[unit])]
        if len(others) > _ALL_UP_TO:
            others = others[_leading(-strength)]
            if places and len(others) > _STRONGEST:
                others = others[_leading(places.between(unit, others))]
            if len(others) > _WITH_TIES:
                others = others[np.argsort((rank[others] - rank[unit]) % units)[:_STRONGEST]]
        firsts.append(np.full(len(others), unit))
        seconds.append(others)
    return distinct(np.concatenate(firsts), np.concatenate(seconds), units)


def _leading(costs: Any) -> Any:
    last = np.partition(costs, _STRONGEST - 1)[_STRONGEST - 1]
    return costs <= last + TIE * abs(last)

"""Refuse the sd of a pool of random effects if the data cannot tell it.

The effects themselves need no check, since their distribution identifies them.
"""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.pools import Pool, Pools
from hcm_pymc.errors import IdentificationError, listing, show


def check_informed(outcome: OutcomeModel, free: Collection[str]) -> None:
    """Refuse a pool whose effects move no answer. `free` has the labels that are estimated."""
    if not (pools := [x for x in outcome.pools.all if x.sd in free]):
        return
    checked = outcome.for_checks()
    is_used = abs(checked.contrast(*checked.rows(defaultdict(int))[:3])).sum(axis=0) > 0
    uninformed = [x.sd for x in pools if not is_used[x.columns].any() and not x.term.of_alternative]
    if uninformed and is_used.any():
        raise IdentificationError(
            f"The data say nothing about {listing(uninformed)}: its term is always 0, or is the "
            "same for all alternatives of a task. A variable of the person belongs in specific=. "
            "Otherwise take the term out."
        )


def check_repeated(pools: Pools, observed: Ints, free: Collection[str], noun: str) -> None:
    """Refuse constants of groups that only repeats within a level could tell from the error.

    `observed` has the observations of the index that count, and `noun` says what one is.
    """

    def has_no_repeats(pool: Pool) -> bool:
        entries = pools.index.matrix[:, pool.columns].tocoo()
        pairs = np.unique([entries.row // width, entries.col], axis=1)
        return bool(np.bincount(pairs[1, np.isin(pairs[0], observed)], minlength=1).max() <= 1)

    width, constants = pools.index.width, (x for x in pools.all if not x.term.parts)
    found = [x for x in constants if x.sd in free and has_no_repeats(x)]
    # The differences of a choice's errors have this many covariances, less one for the scale.
    if len(found) > max(width * (width - 1) // 2 - 1, 0):
        raise IdentificationError(
            f"No level of {show(found[0].group)} has more than one {noun}, so the data cannot tell "
            f"{listing(x.sd for x in found)} from the error of {show(pools.name)}. Use a coarser "
            "group, or take the term out."
        )

"""Find terms that predict answers perfectly, so that the likelihood has no maximum.

The answers are separated if some direction of the parameters widens a margin (see `margins`) and
narrows none. The latents are set to 0, so only observed terms count.
"""

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.identification.margins import margins
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.design.design import Design
from hcm_pymc.errors import listing, warn

_ROWS_A_ROUND = 400  # about how many margins each linear program adds to its constraints


def find_separation(design: Design, parameters: ParameterSet) -> list[str]:
    """Warn of each set of terms that separates the answers, and return their labels."""
    slopes = margins(
        design, parameters, dict.fromkeys(design.latents, np.zeros(len(design.weights)))
    )
    length = np.sqrt(slopes.power(2).sum(axis=0) / max(slopes.shape[0], 1))
    columns = np.flatnonzero(length)
    slopes = slopes[:, columns] @ sparse.diags_array(1 / length[columns])
    labels, found = np.array(parameters.free)[columns], []
    is_term = np.array(
        [parameters.by_label[x].role.endswith("coefficient") for x in labels], dtype=bool
    )
    while len(labels) and (direction := _separating_direction(slopes)) is not None:
        moving = np.abs(direction) > 1e-7 * np.abs(direction).max()
        # Constants and cut points move along with a term. They are named only if no term moves.
        named = moving & is_term if (moving & is_term).any() else moving
        found += labels[named].tolist()
        warn(
            f"The term of {listing(labels[named].tolist())} predicts some answers perfectly "
            '(separation), so "ml" has no finite estimate of it and other methods rest on its '
            "prior. Take the term out, merge rare categories, or give it an informative prior."
        )
        slopes, labels, is_term = slopes[:, np.flatnonzero(~named)], labels[~named], is_term[~named]
    return found


def _separating_direction(slopes: sparse.csr_array) -> Array | None:
    """Find a sparse direction that narrows no margin and widens some; None if there is none.

    A linear program minimises the direction's L1 norm, with the mean margin widened by 1. Its
    variables are the direction's positive and negative parts. Few of the (margins, parameters)
    `slopes` are needed to rule a direction out, so rows are added only as a solution violates them.
    """
    from scipy import optimize  # slow to import

    count, size = slopes.shape
    mean = slopes.sum(axis=0) / count
    is_used = np.arange(count) % max(1, count // _ROWS_A_ROUND) == 0
    # A rare dummy, or one of many constants, is bounded by few margins. So the first program also
    # has the margins that each parameter narrows most, when it rises and when it falls.
    columns = slopes.tocsc()
    is_used[columns.argmax(axis=0)] = is_used[columns.argmin(axis=0)] = True
    while True:
        rows = np.flatnonzero(is_used)
        result = optimize.linprog(
            np.ones(2 * size),
            A_ub=sparse.hstack([-slopes[rows], slopes[rows]]),
            b_ub=np.zeros(len(rows)),
            A_eq=[np.concatenate([mean, -mean])],
            b_eq=[1.0],
        )
        if not result.success:
            return None
        direction: Array = result.x[:size] - result.x[size:]
        violated = np.flatnonzero((slopes @ direction < -1e-7) & ~is_used)
        if not len(violated):
            return direction
        is_used[violated[:: max(1, len(violated) // _ROWS_A_ROUND)]] = True

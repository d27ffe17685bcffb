"""Find terms that predict answers perfectly, so that the likelihood has no maximum."""

import numpy as np
from scipy import optimize, sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.errors import listing, warn
from hcm_pymc.core.identification.margins import margins
from hcm_pymc.core.parameters.parameter_set import Parameters

_ROWS_A_ROUND = 400


def find_separation(design: Design, parameters: Parameters) -> list[str]:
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
    while len(labels) and (direction := _widening(slopes)) is not None:
        moving = np.abs(direction) > 1e-7 * np.abs(direction).max()
        named = moving & is_term if (moving & is_term).any() else moving
        found += labels[named].tolist()
        warn(
            f"The term of {listing(labels[named].tolist())} predicts some answers perfectly "
            '(separation), so "ml" has no finite estimate of it and other methods rest on its '
            "prior. Take the term out, merge rare categories, or give it an informative prior."
        )
        slopes, labels, is_term = slopes[:, np.flatnonzero(~named)], labels[~named], is_term[~named]
    return found


def _widening(slopes: sparse.csr_array) -> Array | None:
    """Find a sparse direction that narrows no margin and widens some, by linear programming.

    Few rows are needed to rule one out, so rows are added only as the last answer breaks them.
    """
    count, size = slopes.shape
    mean = slopes.sum(axis=0) / count
    rows = np.arange(0, count, max(1, count // _ROWS_A_ROUND))
    while True:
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
        moved = slopes @ direction
        broken = np.setdiff1d(np.flatnonzero(moved < -1e-7), rows)
        if not len(broken):
            return direction
        rows = np.union1d(rows, broken[:: max(1, len(broken) // _ROWS_A_ROUND)])

"""The covariances of correlated errors, where an outcome has ``scale=``.

The correlation of two errors is the same in all observations, so their covariance is divided by
both scales. It is a quantity of its own for each distinct pair of scales. `Expansion` records
those, and `propensities` looks them up.
"""

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.scale import distinct_scales, inverse_scales
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors, covariance
from hcm_pymc.errors import SpecificationError, show


def _distinct_pairs(first: OutcomeModel, second: OutcomeModel) -> tuple[Ints, Ints]:
    """Give the (pairs, 2) numbers of two outcomes' scales, and the pair of each observation."""
    both = np.column_stack([distinct_scales(x.equation)[1] for x in (first, second)])
    return np.unique(both, axis=0, return_inverse=True)


def scaled_covariances(
    correlated: CorrelatedErrors, plain: Mapping[str, Scalar], values: Values
) -> dict[str, Scalar]:
    """Divide the covariances among the `plain` quantities by each pair of scales, by name."""
    found = {}
    for group in correlated.groups:
        for outcome in (x for x in group if x.log_scale):
            _check(outcome, correlated)
        for a, b in (x for x in combinations(group, 2) if x[0].log_scale or x[1].log_scale):
            of_a, of_b = inverse_scales(a, values), inverse_scales(b, values)
            names = [covariance(*x) for x in product(a.error_names, b.error_names)]
            for name in (x for x in names if x in plain):
                for k, (i, j) in enumerate(_distinct_pairs(a, b)[0]):
                    found[f"{name} at scales {k}"] = plain[name] * of_a[i] * of_b[j]
    return found


def _check(outcome: OutcomeModel, correlated: CorrelatedErrors) -> None:
    """Refuse an outcome in ``correlate=`` whose covariances would not be linear in quantities."""
    if not outcome.is_normal:
        raise SpecificationError(
            f"correlate= names {show(outcome.name)}, whose scale= has a latent, a parameter or an "
            "offset(), or takes hundreds of distinct values. Correlated errors have a covariance "
            "for each value. Keep only columns in scale=, and round a continuous one."
        )
    if outcome.name in correlated.endogenous:
        raise SpecificationError(
            f"correlate= pairs {show(outcome.name)} with a latent, but it has scale=. That "
            "correlation acts as a loading, which would differ with the scale. Leave one of the "
            "two out."
        )


def covariance_tables(
    first: OutcomeModel, second: OutcomeModel, position: Mapping[str, int]
) -> tuple[Ints, Ints | None]:
    """Give the arguments `places` and `which` of `between_rows`, for two outcomes in a group."""
    names = [[covariance(x, y) for y in second.error_names] for x in first.error_names]
    suffixes, which = [""], None
    if first is not second and (first.log_scale or second.log_scale):
        pairs, which = _distinct_pairs(first, second)
        suffixes = [f" at scales {k}" for k in range(len(pairs))]
    places = [[[position.get(x + end, -1) for x in line] for line in names] for end in suffixes]
    return np.array(places), which

"""Rules of quadrature for the errors that a random coefficient draws again in each task.

This integral lies inside the one over a person's latents, so its nodes multiply the cost. The rules
have levels, each with up to twice the nodes of the last, and `lowest_level` finds the first that
agrees with the next.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Accuracy
from hcm_pymc.kernels.special import gauss_legendre

# The level of a likelihood that is not adapted, as with sampled latents, and the highest.
DEFAULT_LEVEL, _TOP_LEVEL = 6, 12
# The tolerance for the error in the log-likelihood of 1,000 persons, and its multiples for each
# effort and for a rule of more than _MANY_NODES, whose every refinement is costly.
_TOLERANCE, _LOOSER = 2e-3, {"fine": 1.0, "around": 25.0, "rough": 250.0, "least": math.inf}
_MANY_NODES, _LOOSER_IF_MANY = 100, 25.0
# The most nodes of a rule.
_MOST_NODES = 4096
# Beyond so many dimensions the nodes are Sobol points, and no product of rules for each.
_MOST_FOR_PRODUCT = 3
# Up to so many nodes, Gauss-Hermite is better than even spacing.
_MOST_HERMITE = 8


def _axis(error: str, count: int) -> tuple[Array, Array]:
    """Give `count` nodes for one error, and weights that are proportional to the right ones."""
    if error == "uniform":
        nodes, weights = gauss_legendre(count)
        return 2 * nodes - 1, weights
    if error == "triangular":  # the density has a corner at 0, so each side has a rule of its own
        nodes, weights = gauss_legendre(-(-count // 2))
        return np.append(-nodes, nodes), np.tile(weights * (1 - nodes), 2)
    if count <= _MOST_HERMITE:
        return np.polynomial.hermite_e.hermegauss(count)
    reach = min(6.5, 1.9 * count**0.28 + 0.6)
    nodes = reach * (2 * np.arange(count) + 1 - count) / count
    return nodes, np.exp(-0.5 * nodes**2)


def _quantiles(error: str, shares: Array) -> Array:
    if error == "normal":
        return np.asarray(ndtri(shares))
    uniform = 2 * shares - 1
    return uniform if error == "uniform" else np.sign(uniform) * (1 - np.sqrt(1 - np.abs(uniform)))


@functools.cache
def within_rule(errors: tuple[str, ...], level: int) -> Array:
    """Give the rule for some errors, as (nodes, 1 + errors): a node's weight, and then its errors.

    Each of `errors` is "normal", "uniform" or "triangular". Without any, there is one node.
    """
    if not errors:
        return np.ones((1, 1))
    if len(errors) > _MOST_FOR_PRODUCT:
        from scipy.stats import qmc  # slow to import

        bits = min(5 + level, int(math.log2(_MOST_NODES)))
        # Half a cell away from the corners, the points are symmetric on every axis.
        shares = qmc.Sobol(len(errors), scramble=False).random_base2(bits) + 0.5 ** (bits + 1)
        points = [_quantiles(error, x) for error, x in zip(errors, shares.T, strict=True)]
        return np.column_stack([np.full(len(shares), 1 / len(shares)), *points])
    count = round(min(4 * 2 ** (level / (1 + len(errors))), _MOST_NODES ** (1 / len(errors))))
    nodes, weights = zip(*(_axis(error, count) for error in errors), strict=True)
    weight = functools.reduce(np.multiply.outer, weights).ravel()
    rule = np.column_stack([weight, *(x.ravel() for x in np.meshgrid(*nodes, indexing="ij"))])
    rule = rule[weight > 1e-11 * weight.max()]  # the corners of a product add nothing
    rule[:, 0] /= rule[:, 0].sum()
    return rule


def most_nodes(rules: Sequence[tuple[str, ...]], level: int) -> int:
    """Count the nodes of the largest of some rules, each given by its errors."""
    return max(len(within_rule(errors, level)) for errors in rules)


def lowest_level(
    rules: Sequence[tuple[str, ...]],
    logs_at: Callable[[int], Array],
    weights: Array,
    effort: str,
    level: int = 0,
) -> tuple[int, Accuracy]:
    """Find the first level from `level` on that is accurate enough, and estimate its error.

    `logs_at` gives each person's log-likelihood at a level. At the highest level, the error is
    that of the one before it.
    """
    tolerance = _TOLERANCE * _LOOSER[effort] * weights.mean()
    tolerance *= math.sqrt(max(1.0, len(weights) / 1000))
    logs, accuracy = logs_at(level), Accuracy()
    while level < _TOP_LEVEL and any(
        len(within_rule(x, level + 1)) > len(within_rule(x, level)) for x in rules
    ):
        finer = logs_at(level + 1)
        gaps = np.nan_to_num(logs - finer, posinf=0.0, neginf=0.0) * weights
        accuracy = Accuracy(float(gaps.sum()), float(np.linalg.norm(gaps)))
        looser = _LOOSER_IF_MANY if most_nodes(rules, level) > _MANY_NODES else 1.0
        if abs(accuracy.error) + accuracy.se <= tolerance * looser:
            break
        level, logs = level + 1, finer
    return level, accuracy

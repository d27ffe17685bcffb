"""Tell counts of choosers from sampling weights, both of which come as ``weights=``."""

import numpy as np

from hcm_pymc.arrays import Array


def are_counts(weights: Array) -> bool:
    """Tell whether the weights are all whole numbers, and some stand for several choosers."""
    return bool((weights == np.round(weights)).all() and weights.max() > 1)

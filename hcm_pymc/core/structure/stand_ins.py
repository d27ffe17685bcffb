"""Arbitrary values that stand in for the latents in the checks of identification.

A design matrix with latents in it has the same rank for almost all of their values, so random ones
will do.
"""

import numpy as np


def stand_ins() -> np.random.Generator:
    """Give a generator of such values, from a seed that no simulated column will have had."""
    return np.random.default_rng(0x9E3779B97F4A7C15)

"""PyMC distributions on the normal rectangle probability, for people who write their own models."""

from hcm_pymc.distributions.ordered import MvOrderedProbit
from hcm_pymc.distributions.probit import MultinomialProbit, RankedProbit
from hcm_pymc.distributions.skew_normal import MvSkewNormal

__all__ = ["MultinomialProbit", "MvOrderedProbit", "MvSkewNormal", "RankedProbit"]

"""PyMC distributions on the normal rectangle probability, for people who write their own models.

`probit` has choices and rankings, `ordered` has correlated ordinal answers, and `skew_normal` has
the multivariate skew-normal. Each gives a log-density, through `hcm_pymc.ops`, and random draws.
`base` turns those into a PyMC variable.
"""

from hcm_pymc.distributions.ordered import MvOrderedProbit
from hcm_pymc.distributions.probit import MultinomialProbit, RankedProbit
from hcm_pymc.distributions.skew_normal import MvSkewNormal

__all__ = ["MultinomialProbit", "MvOrderedProbit", "MvSkewNormal", "RankedProbit"]

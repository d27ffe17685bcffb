"""PyMC distributions of choices, rankings and ordered answers, and the multivariate skew-normal.

They are the observed variables of ``model.build(form="generative")``, and serve other models too.
Each gives a log-density and random draws, and `base` turns those into a PyMC variable.

`probit`, `ordered`, `skew_normal` and the probit of `rankings` are built on the normal rectangle
probability of `hcm_pymc.ops`. `logit`, `intervals` and `count` are plain PyTensor, with the precise
logs of `tails`.
"""

from hcm_pymc.distributions.count import OrderedCount
from hcm_pymc.distributions.intervals import CensoredNormal, OrderedLogit, OrderedProbit
from hcm_pymc.distributions.logit import MultinomialLogit, NestedLogit
from hcm_pymc.distributions.ordered import MvOrderedProbit
from hcm_pymc.distributions.probit import MultinomialProbit, RankedProbit
from hcm_pymc.distributions.rankings import RankedLogit, TiedRankedProbit
from hcm_pymc.distributions.skew_normal import MvSkewNormal

__all__ = [
    "CensoredNormal",
    "MultinomialLogit",
    "MultinomialProbit",
    "MvOrderedProbit",
    "MvSkewNormal",
    "NestedLogit",
    "OrderedCount",
    "OrderedLogit",
    "OrderedProbit",
    "RankedLogit",
    "RankedProbit",
    "TiedRankedProbit",
]

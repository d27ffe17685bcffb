"""The table of estimates, sds and intervals, which `Fit.summary` gives and the reports print."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.pool_blocks import SD_ROLES
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results import intervals


def table(core: ModelCore, estimate: Estimate, prob: float) -> pd.DataFrame:
    """Tabulate the estimates, with Wald intervals at a mode and equal-tailed ones otherwise."""
    ends = intervals.tails(prob)
    tails = np.array(list(ends.values()))
    # `limits` is (2, parameters): the lower ends, and the upper ones.
    if estimate.is_mode:
        limits = estimate.point + np.outer(ndtri(tails), estimate.sd)
        # The sd of random effects is often near 0, and their correlation near 1 or -1.
        for position, p in enumerate(core.parameters):
            if p.role in SD_ROLES:
                limits[:, position] = np.maximum(limits[:, position], 0.0)
            elif p.role == "group correlation":
                limits[:, position] = np.clip(limits[:, position], -1.0, 1.0)
        # A parameter whose distribution is far from normal, such as a skew, has draws of its own.
        for position, draws in estimate.shaped.items():
            if np.isfinite(estimate.sd[position]):
                limits[:, position] = np.quantile(draws, tails)
        for label, bounds in core.parameters.bounds.items():
            position = core.parameters.position[label]
            limits[:, position] = np.clip(limits[:, position], *bounds)
    else:
        limits = np.quantile(estimate.draws, tails, axis=(0, 1))
    interval = dict(zip(ends, limits, strict=True))
    columns = {"estimate": estimate.point, "sd": estimate.sd, **interval, **estimate.diagnostics}
    return pd.DataFrame(columns, index=pd.Index(core.parameters.labels, name="label"))

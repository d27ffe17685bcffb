"""The table of estimates."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.core.model import Graph
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results import intervals


def table(graph: Graph, estimate: Estimate, prob: float) -> pd.DataFrame:
    """Tabulate the estimates, with Wald intervals at a mode and equal-tailed ones otherwise."""
    ends = intervals.tails(prob)
    tails = np.array(list(ends.values()))
    if estimate.is_mode:
        limits = estimate.point + np.outer(ndtri(tails), estimate.sd)
        for k in (k for k in estimate.shaped if np.isfinite(estimate.sd[k])):
            limits[:, k] = np.quantile(estimate.shaped[k], tails)
    else:
        limits = np.quantile(estimate.draws, tails, axis=(0, 1))
    interval = dict(zip(ends, limits, strict=True))
    columns = {"estimate": estimate.point, "sd": estimate.sd, **interval, **estimate.diagnostics}
    return pd.DataFrame(columns, index=pd.Index(graph.parameters.labels, name="label"))

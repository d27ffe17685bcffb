"""The table of estimates, and the text that introduces it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hcm_pymc.errors import listing
from hcm_pymc.graph.graph import Graph
from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results import intervals

_NIL = 1e-4  # of a parameter's typical size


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


def report(title: str, graph: Graph, estimate: Estimate, checked: Checked) -> str:
    """Write the whole fit as text, with any doubt about it at the top."""
    tasks = sum(map(len, graph.design.tasks.values()))
    kind = "composite log-likelihood" if graph.likelihood.is_composite else "log-likelihood"
    lines = [
        f"{title} by {estimate.method.upper()}, with the {graph.likelihood.name} likelihood",
        *(f"NOT CONVERGED: {problem}" for problem in estimate.problems),
        f"{len(graph.design.persons)} persons, {tasks} tasks, "
        f"{len(graph.parameters.free)} free parameters, {kind} {checked.loglik:.3f}",
        *graph.notes,
        *estimate.notes,
        *checked.notes,
        *_remarks(graph, estimate),
    ]
    whole = dict.fromkeys(["ess_bulk", "ess_tail"], "{:.0f}".format)
    body = table(graph, estimate, 0.95).rename_axis(None)
    return "\n".join([*lines, "", body.to_string(formatters=whole, float_format=_number)])  # type: ignore[arg-type]


def _remarks(graph: Graph, estimate: Estimate) -> Iterator[str]:
    """Point out estimates that call for another model."""
    pairs = zip(graph.parameters, estimate.point, strict=True)
    free = [(p, value) for p, value in pairs if p.label in graph.parameters.free]
    if high := [p.label for p, value in free if p.role == "nest" and value > 1]:
        yield (
            f"{listing(high)} is above 1, which utility maximising does not allow for all data. "
            "Try other nests."
        )
    if stalled := [p.label for p, x in free if p.role == "skew" and abs(x) < _NIL]:
        yield f"{listing(stalled)} is 0, where standard errors do not hold. The data show no skew."
    if still := [p.label for p, x in free if p.role == "taste sd" and abs(x) < _NIL * p.scale]:
        yield (
            f"{listing(still)} is 0, where standard errors do not hold. The data show no "
            "variation in that taste, so take it out of random=."
        )


def _number(x: float) -> str:
    return f"{x:.3f}" if x == 0 or 0.01 <= abs(x) < 1e6 else f"{x:.2g}"

"""Agent effects that correlate across the criteria of class membership (Gopinath 1995, eq. 4.34).

Each criterion is an outcome of its own, with one random constant. The constant of criterion k is
its sd times row k of the Cholesky factor of the correlations, times independent standard normal
variables. Those have the same names in all criteria, which therefore share them.
"""

from collections.abc import Mapping, Sequence

from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Values
from hcm_pymc.core.parameters.correlations import Correlations
from hcm_pymc.core.parameters.triangular import correlation_cholesky
from hcm_pymc.design.equation import INTERCEPT
from hcm_pymc.spec.classes import MEMBERSHIP


def _sd_label(criterion: str) -> str:
    return f"{criterion}_random_sd[{INTERCEPT}]"


def _short(criterion: str) -> str:
    return criterion.removeprefix(f"{MEMBERSHIP}_")


def agent_correlations(criteria: Sequence[str]) -> Block:
    """Make the correlations of the agent effects of the criteria with these names."""
    sds = [_sd_label(x) for x in criteria]
    return Correlations(f"{MEMBERSHIP}_random_corr", [_short(x) for x in criteria], sds)


def joint_agent_effect(
    name: str, criteria: Sequence[str], values: Values, fixed: Mapping[str, float]
) -> tuple[list[str], dict[str, tuple[Scalar, dict[int, Scalar]]]]:
    """Give the `names` and `terms` of the `Spread` of the criterion `name`, one of `criteria`."""
    varying = [x for x in criteria if fixed.get(_sd_label(x)) != 0]
    if name not in varying:
        return [], {}
    used = varying[: varying.index(name) + 1]
    factor = correlation_cholesky(
        len(used),
        lambda j, i: values[f"{MEMBERSHIP}_random_corr[{_short(used[j])}, {_short(used[i])}]"],
    )
    weights = {j: values[_sd_label(name)] * x for j, x in enumerate(factor[-1])}
    return [f"{x}[{INTERCEPT}]" for x in used], {INTERCEPT: (0.0, weights)}

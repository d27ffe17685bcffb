"""Find what a smaller model restricts in a larger one, and of what kind each restriction is.

The smaller model ties, fixes or lacks some of the larger one's parameters. Most that it lacks are
0, and `embedding` finds the values of the others. The kinds of the restrictions decide the
distribution of the likelihood ratio; see `reference`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.blocks import FORMULA_ROLE, Parameter
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pool_blocks import SD_ROLES, Pooled
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.results.comparison.criteria import estimated
from hcm_pymc.results.comparison.embedding import embed
from hcm_pymc.results.state import FitState

# The roles of the sds that may vanish. The likelihood depends on their squares.
SDS = ("taste sd", *SD_ROLES)
# The roles of the parameters that need not be 0 in a model that lacks them.
_NOT_ZERO = (
    *("nest", "allocation", "utility sd", "utility correlation", "error correlation"),
    *("error sd", "latent sd", "cut point", "term", FORMULA_ROLE),
)
# In typical sizes: a value that was searched for is on a limit if it is this near.
_NEAR = 1e-3


class Nesting(NamedTuple):
    """The restrictions, in the labels of the larger model.

    Attributes
    ----------
    df : int
        How many fewer parameters the smaller model has.
    values : dict
        The parameters at which the larger model is the smaller one at its estimate.
    matrix : (restrictions, labels)
        The combinations of the parameters that the smaller model holds at those of `values`.
    sides : dict
        For each restricted label that is on a limit, 1 if it can only rise and -1 if only fall.
    correlations : dict
        For each correlation that vanishes with an sd, those of its two sds that vanish.
    skews : list of lists
        The groups of skews that share a half normal error, and are all 0 in the smaller model.
    void : list of str
        The skews that vanish with their sd. They add nothing to the statistic in a large sample.
    idle : list of str
        Any other labels that have no effect in the smaller model.
    """

    df: int
    values: dict[str, float]
    matrix: Array
    sides: dict[str, int]
    correlations: dict[str, list[str]]
    skews: list[list[str]]
    void: list[str]
    idle: list[str]


def nesting_of(small: FitState, large: FitState) -> Nesting:
    """Find the restrictions, and refuse models that are not nested."""
    few, many = small.core.parameters, large.core.parameters
    own = _counterparts(small.core, large.core)
    restricted = [x for x in estimated(large.core) if own[x] not in few.free]
    df = len(estimated(large.core)) - len(estimated(small.core))
    doubt = _doubt(small.core, large.core, own, len(restricted) != df)
    if df <= 0:
        raise _not_nested(doubt or "they are the same")
    values = _values(small, large, own)

    sds = [x for x in restricted if many.by_label[x].role in (*SDS, "dispersion")]
    vanishing = [x for x in sds if values[x] == 0]
    leaders = {y: x for x in vanishing for y in many.group[x]}
    needs = {
        x: [leaders[y] for y in _sds_of(many.by_label[x], many) if y in leaders]
        for x in restricted
        if x not in vanishing
    }
    void = [x for x in needs if needs[x] and many.by_label[x].role == "skew"]
    correlations = {x: needs[x] for x in needs if needs[x] and x not in void}
    skews = [
        [x for x in group if x in restricted and x not in void]
        for group in _skew_groups(large.core)
        if all(values[x] == 0 for x in group)
    ]

    rows = {x: _row(few, many, x, own[x]) for x in restricted if x not in void}
    matrix, idle = np.array(list(rows.values())), list[str]()
    lacking = (many.by_label[x] for x in restricted if own[x] not in few.position)
    if doubt or any(p.role in _NOT_ZERO for p in lacking):
        # These have no scores in the smaller model, so the search cannot move them.
        singular = [*vanishing, *correlations, *(x for group in skews for x in group)]
        held = {x: values[x] for x in (*singular, *void, *_of_effects(many))}
        nearly_zero = {x: _NEAR**2 * many.by_label[x].scale for x in vanishing}
        found = embed(small, large, held | nearly_zero)
        if doubt and not found.is_match:
            raise _not_nested(doubt)
        values, idle = found.values | held, [x for x in found.idle if x in restricted]
        matrix = np.vstack([*(rows[x] for x in singular), found.matrix])
    untied = (x for x, row in rows.items() if np.count_nonzero(row) == 1 and x not in correlations)
    sides = {x: side for x in untied if (side := _side(many, x, values, x in vanishing))}
    skews = [free for group in skews if (free := [x for x in group if x not in sides])]
    idle = [x for x in idle if x not in sides]
    return Nesting(df, values, matrix, sides, correlations, skews, void, idle)


def _doubt(small: ModelCore, large: ModelCore, own: Mapping[str, str], has_other_ties: bool) -> str:
    """Say why the labels do not show that the models are nested. Empty if they do."""
    few, many = small.parameters, large.parameters
    unfixed = {own[x] for x in many.labels if x not in many.fixed}
    if extra := [x for x in estimated(small) if x not in unfixed]:
        return f"it has {listing(extra)}, which the larger lacks"
    if unlike := [x for x, y in many.fixed.items() if few.fixed.get(own[x], y) != y]:
        return f"they fix {listing(unlike)} at different values"
    cuts = [{x.name: x.cut_constraints for x in core.outcomes} for core in (small, large)]
    if has_other_ties or cuts[0] != cuts[1]:
        return "the larger constrains its cut points or coefficients in another way"
    return ""


def _values(small: FitState, large: FitState, own: Mapping[str, str]) -> dict[str, float]:
    """Give the larger model's parameters at the smaller one's estimate, as far as labels tell.

    The rest keep the larger model's own estimates.
    """
    few, many, values = small.core.parameters, large.core.parameters, large.params.to_dict()
    for p in (p for p in many if p.label not in many.fixed):
        if (label := own[p.label]) in few.position:
            # The mean of a lognormal taste is a log, and so is the gap between two cut points.
            if few.by_label[label].role == p.role and (label == p.label or p.role != "cut point"):
                values[p.label] = small.estimate.point[few.position[label]]
        elif p.role == "nest" or p.role not in _NOT_ZERO:
            values[p.label] = float(p.role == "nest")
    return {x: float(values[many.group[x][0]]) for x in many.labels}


def _row(few: ParameterSet, many: ParameterSet, label: str, in_small: str) -> Array:
    """Give the weights that pick a restricted label, less any to which the smaller ties it."""
    row = np.zeros(len(many.labels))
    row[many.position[label]] = 1.0
    is_tied = in_small in few.group and in_small not in few.fixed
    if is_tied and (leader := few.group[in_small][0]) in many.position:
        row[many.position[leader]] -= 1.0
    return row


def _not_nested(cause: str) -> SpecificationError:
    return SpecificationError(
        f"The smaller model is not a special case of the larger: {cause}. For models that are not "
        "nested, use hcm.compare."
    )


def _counterparts(small: ModelCore, large: ModelCore) -> dict[str, str]:
    """Map each label of the larger model to the one that it has, or would have, in the smaller."""
    # Plain cut points are generalized ones without slopes: each gap's constant stands for one.
    plain = {x.name for x in small.outcomes if x.equation.levels and not x.equation.thresholds}
    cut_points = {
        gap.labels[0]: f"{outcome.name}_cut[{gap.number}]"
        for outcome in large.outcomes
        if outcome.name in plain and not outcome.borrowed
        for gap in outcome.gaps
    }
    # A correlation within a choice has another label once correlate= links that choice.
    aliases, known = large.correlated.aliases, small.parameters.position
    linked = {alias: name for name, alias in aliases.items() if alias and name in known}
    return {x: cut_points.get(x) or linked.get(x, x) for x in large.parameters.labels}


def _sds_of(p: Parameter, parameters: ParameterSet) -> list[str]:
    """Give the labels of the sds of the tastes or group effects that a parameter is about."""
    if isinstance(p, Pooled):
        return list(p.sds)
    # A class's copy of a parameter names the sd that the model without classes has.
    owner = p.label.rpartition(" | ")[2]
    names = (next(iter({f"{x[:-1]} | {owner}"} & parameters.position.keys()), x) for x in p.latents)
    return [x for x in names if x in parameters.position]


def _of_effects(parameters: ParameterSet) -> list[str]:
    """List the random effects and the parameters of their distribution, which have no scores."""
    roles = (*SD_ROLES, "group correlation", "hyperparameter")
    return [p.label for p in parameters if p.is_effect or p.role in roles]


def _skew_groups(core: ModelCore) -> list[list[str]]:
    """Group the skews that share a half normal error: all latents', and correlated tastes'."""
    parameters, groups = core.parameters, dict[object, list[str]]()
    correlated = {f"{x.name}_random_skew" for x in core.outcomes if x.tastes.correlated}
    for block in parameters.blocks:
        is_shared = block.variable in {"latent_skew", *correlated}
        for p in (p for p in block.parameters if p.role == "skew"):
            key = (block.variable, p.label.partition(" | ")[2]) if is_shared else p.label
            groups.setdefault(key, []).append(p.label)
    return list(groups.values())


def _side(
    parameters: ParameterSet, label: str, values: Mapping[str, float], is_vanishing: bool
) -> int:
    """Give 1 if a value is on its parameter's lower limit, -1 if on the upper, and otherwise 0."""
    if is_vanishing:
        return 1
    p, limits = parameters.by_label[label], [parameters.bounds.get(label, (None, None))]
    if p.role in ("allocation", "hyperparameter", "term"):
        block = next(x for x in parameters.blocks if label in x.labels)
        known = (0.0, 1.0) if p.role == "allocation" else None
        limits.append(known or block.known_range(block.labels.index(label), parameters.fixed))
    for ends in limits:
        for end, side in zip(ends, (1, -1), strict=True):
            if end is not None and abs(values[label] - end) < _NEAR * p.scale:
                return side
    return 0

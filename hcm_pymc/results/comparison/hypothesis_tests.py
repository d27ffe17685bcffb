"""The likelihood-ratio test of nested models, and a test between models that are not nested.

The first refers twice the gain in log-likelihood to a chi-square. Under a composite likelihood it
scales the statistic as Chandler and Bate (2007) do. The second is the bound of Ben-Akiva and Swait
(1986) on a difference in adjusted rho-squared. `compare` has their public forms.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.errors import ConvergenceWarning, SpecificationError, listing, show, warn
from hcm_pymc.results.classes import of_classes
from hcm_pymc.results.comparison.criteria import Sandwich, estimated, sandwich
from hcm_pymc.results.comparison.measures import choice_measures
from hcm_pymc.results.state import FitState

# A loss of log-likelihood up to this may be the error of the search or of the integration.
_LOGLIK_TOLERANCE = 0.05


def likelihood_ratio(first: FitState, second: FitState) -> pd.Series[float]:
    """Test the fit with fewer free parameters against the other, of which it is a special case."""
    small, large = sorted((first, second), key=lambda state: len(estimated(state.core)))
    if _class_count(small.core) != _class_count(large.core):
        raise SpecificationError(
            "The likelihood ratio between numbers of classes is no chi-square. Use hcm.compare."
        )
    recut = _recut_labels(small.core, large.core)
    matrix, values = _restrictions(small.core, large.core, recut)
    likelihood, gain = large.core.likelihood, large.loglik - small.loglik
    if gain < -_LOGLIK_TOLERANCE * likelihood.overcount:
        warn(
            f"The larger model has the lower log-likelihood, by {-gain:.2f}, so its search stopped "
            "at a lesser mode. Fit it again with starts=10.",
            ConvergenceWarning,
        )
    adjustment = 1.0
    if likelihood.is_composite:
        adjustment = _adjustment(matrix @ large.estimate.point - values, matrix, sandwich(large))
    statistic = 2 * max(gain, 0.0) * adjustment
    df = len(estimated(large.core)) - len(estimated(small.core)) if recut else len(values)
    found = {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
    return pd.Series(found | {"adjustment": adjustment}, name="likelihood ratio test")


def non_nested(first: FitState, second: FitState) -> pd.Series[float]:
    """Bound the probability that the fit with the higher adjusted rho-squared has it by chance.

    The bound is Phi(-sqrt(-2 d null_loglik + k)), where the better fit's rho-squared is higher by d
    and it has k more parameters.
    """
    measures = [choice_measures(state) for state in (first, second)]
    if "null_loglik" not in measures[0]:
        raise SpecificationError("A number or a count has no rho-squared. Use hcm.compare.")
    better = int(measures[1]["adjusted_rho_squared"] > measures[0]["adjusted_rho_squared"])
    difference, more_parameters = (
        measures[better][name] - measures[1 - better][name]
        for name in ("adjusted_rho_squared", "choice_parameters")
    )
    statistic = np.sqrt(max(-2 * difference * measures[0]["null_loglik"] + more_parameters, 0.0))
    found = {
        "better": better,
        "difference": difference,
        "statistic": statistic,
        "p_value": ndtr(-statistic),
    }
    return pd.Series(found, name="non-nested test")


def _class_count(core: ModelCore) -> int:
    return len(of_classes(core).classes.names) if core.spec.classes else 1


def _adjustment(violation: Array, matrix: Array, spread: Sandwich) -> float:
    """Give Chandler and Bate's factor: the Wald statistic by the sandwich over that by H^-1.

    `violation` is how far the larger fit is from meeting each row of the restrictions `matrix`.
    """
    robust, naive = (
        violation @ np.linalg.lstsq(matrix @ covariance @ matrix.T, violation, rcond=None)[0]
        for covariance in (spread.covariance, spread.naive)
    )
    return float(robust / naive) if naive > 0 else 1.0


def _counterparts(small: ModelCore, large: ModelCore) -> dict[str, str]:
    """Map labels of the larger model to those that the same parameters have in the smaller one."""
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
    return cut_points | {alias: name for name, alias in aliases.items() if alias and name in known}


def _recut_labels(small: ModelCore, large: ModelCore) -> set[str]:
    """Give the labels that change their meaning where the models differ in ``cuts=``.

    Symmetric or shared cut points are a special case of free ones, with other parameters: the cut
    points, the constant and the sd of those outcomes.
    """
    found, many, others = set[str](), large.parameters, {x.name: x for x in large.outcomes}
    for own in (x for x in small.outcomes if x.name in others):
        other = others[own.name]
        if own.cut_constraints == other.cut_constraints:
            continue
        kinds = "cut[", "gap[Intercept@", "coef[Intercept", "sd"
        prefixes = tuple(f"{own.name}_{kind}" for kind in kinds)
        labels = {x for x in (*small.parameters.labels, *many.labels) if x.startswith(prefixes)}
        # An sd also rescales the coefficients, which a tie or a fixed value would not follow.
        rescaled = other.coefficients * bool(own.borrowed and not other.borrowed)
        held = [x for x in labels if x in many.fixed] + [x for x in rescaled if many.fixed.get(x)]
        held += [x for x in (*labels, *rescaled) if len(many.group.get(x, ())) > 1]
        if held or not own.cut_constraints > other.cut_constraints:
            raise SpecificationError(
                f"The smaller model is not a special case of the larger, which constrains the cut "
                f"points or the coefficients of {show(own.name)} in another way. For models that "
                "are not nested, use hcm.compare."
            )
        if large.likelihood.is_composite:
            raise SpecificationError(
                f"The models differ in cuts= of {show(own.name)}, and the ratio of pairwise "
                "likelihoods can be adjusted only for what is fixed, tied or left out. Use "
                "hcm.compare."
            )
        found |= labels
    return found


def _restrictions(small: ModelCore, large: ModelCore, skipped: set[str]) -> tuple[Array, Array]:
    """Write the smaller model as ``matrix @ parameters = values`` in the larger one's parameters.

    The matrix is (restrictions, parameters), with a row for each parameter that is free in the
    larger model alone. The smaller one ties it to another, fixes it, or lacks it. What it lacks is
    0, or 1 for the parameter of a nest. The `skipped` labels get no row.
    """
    few, many, counterpart = small.parameters, large.parameters, _counterparts(small, large)
    rows, values, identity = [], [], np.eye(len(many.labels))
    for label in estimated(large):
        in_small = counterpart.get(label, label)
        if in_small in few.free or label in skipped:
            continue
        row = identity[many.position[label]]
        is_tied = in_small in few.group and in_small not in few.fixed
        if is_tied and (leader := few.group[in_small][0]) in many.position:
            row = row - identity[many.position[leader]]
        rows.append(row)
        values.append(few.fixed.get(in_small, float(many.by_label[label].role == "nest")))
    in_large = {counterpart.get(label, label) for label in many.labels if label not in many.fixed}
    extra = [label for label in estimated(small) if label not in in_large | skipped]
    if extra or not (rows or (skipped and len(estimated(large)) > len(estimated(small)))):
        cause = f"it has {listing(extra)}, which the larger lacks" if extra else "they are the same"
        raise SpecificationError(
            f"The smaller model is not a special case of the larger: {cause}. For models that are "
            "not nested, use hcm.compare."
        )
    return np.array(rows), np.array(values)

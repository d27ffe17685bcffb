"""The profile of a fitted parameter as a table, with its interval, for `Fit.profile`.

`inference.profile` finds the points. This module chooses their values, scales the statistic as the
fit's standard errors are scaled, and warns of what the profile shows about the fit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from hcm_pymc.arrays import Array
from hcm_pymc.core.standardized.parameters import skew_of, skewness, skewness_labels
from hcm_pymc.core.symmetry import with_positive_sds
from hcm_pymc.errors import ConvergenceWarning, SpecificationError, listing, show, suggest, warn
from hcm_pymc.inference.godambe import matrix_power
from hcm_pymc.inference.profile import End, Point, Profiler
from hcm_pymc.inference.profiled import Quantity, Surface, quantity_of
from hcm_pymc.inference.settings import check_counts
from hcm_pymc.inference.skew_profiles import SkewProfiles
from hcm_pymc.inference.skewness import skew_positions
from hcm_pymc.results.covariance import curvature_of, is_sandwich, kind_of, sds_of
from hcm_pymc.results.intervals import tails
from hcm_pymc.results.profile_record import Profile
from hcm_pymc.results.state import FitState

# By default the table goes on until the statistic is this many times the critical value.
_BEYOND = 1.6
_PRECISION = 0.01  # in standard errors
# A maximum that is this many standard errors from the estimate is another one.
_ELSEWHERE = 0.5


def _check_is_mode(state: FitState) -> None:
    """Refuse a fit that is no maximum."""
    if not state.estimate.is_mode:
        raise SpecificationError(
            f"A profile falls away from a maximum, and a fit by {show(state.estimate.method)} has "
            'draws, whose intervals need none. Use fit.summary(), or fit by "ml" or "map".'
        )


def critical_value(prob: float) -> float:
    """Give the quantile of the chi-square with one degree of freedom."""
    tails(prob)
    return float(chdtri(1, 1 - prob))


def profiler_of(state: FitState, quantity: Quantity, kind: str, has_sd: bool) -> Profiler:
    """Prepare the profile of a quantity, scaled for a kind of standard error."""
    posterior, mode, roots = curvature_of(state)
    surface = Surface(posterior, mode)
    is_scaled = is_sandwich(state, kind)
    found = Profiler(surface, quantity, roots[kind] if is_scaled and has_sd else None, _PRECISION)
    if is_scaled and not has_sd and not state.core.parameters.effects:
        # On a boundary the Hessian says nothing, so the outer product of the scores stands for it.
        outer = posterior.outer_product(surface.start)
        sizes = np.sqrt(np.diag(outer)) + 1e-150
        normal = surface.of(quantity)(surface.start)[1]
        along = matrix_power(outer / np.outer(sizes, sizes), -1.0, 1e-8) @ (normal / sizes) / sizes
        variance = along @ posterior.score_variance(surface.start, kind == "robust") @ along
        found.inflation = float(variance / (along @ normal)) if variance > 0 else 1.0
    return found


def profile(
    state: FitState,
    label: str,
    values: Sequence[float] | Array | None,
    *,
    prob: float,
    points: int,
    se: str | None,
) -> Profile:
    """Profile one parameter; see `Fit.profile`."""
    _check_is_mode(state)
    if skew := {x: k for k, x in skewness_labels(state.core).items()}.get(label):
        held = None if values is None else skew_of(_as_values(values))
        return _in_skewness(profile(state, skew, held, prob=prob, points=points, se=se), label)
    _check_label(state, label)
    check_counts(points=points)
    core, critical, kind = state.core, critical_value(prob), kind_of(state.estimate, se)
    wanted = None if values is None else _as_values(values)
    has_sd = bool(np.isfinite(sds_of(state.estimate, kind)[core.parameters.position[label]]))
    posterior, mode, roots = curvature_of(state)
    profiler = profiler_of(state, quantity_of(posterior, label), kind, has_sd)
    if label in core.skews and len(skews := skew_positions(posterior)) > 1:
        sandwich = roots[kind] if is_sandwich(state, kind) else None
        critical = SkewProfiles(posterior, mode, skews, sandwich).critical_value(1 - prob)
    estimate, (lower, upper) = float(state.params[label]), profiler.interval(critical)
    if wanted is None:
        ends = [x.value for x in (lower, upper) if not x.is_limit]
        found = _spread(profiler, estimate, ends, critical, points)
    else:
        found = _at_values(profiler, estimate, wanted, label)
    index = pd.Index([x.value for x in found] if wanted is None else wanted, name=label)
    statistics = np.array([x.statistic for x in found])
    columns = {
        "loglik" if state.estimate.method == "ml" else "log_posterior": [x.height for x in found],
        "statistic": statistics,
        "p_value": chdtrc(1, np.maximum(statistics, 0.0)),
    }
    rows = with_positive_sds(core, np.array([x.parameters for x in found]))
    return Profile(
        label=label,
        estimate=estimate,
        interval=(lower.value, upper.value),
        reaches_limit=(lower.is_limit, upper.is_limit),
        prob=prob,
        critical=critical,
        table=pd.DataFrame(columns, index),
        parameters=pd.DataFrame(rows, index, state.params.index),
        inflation=profiler.inflation,
        higher=warn_of_findings(state, profiler, (lower, upper), label, "starts=profile.higher"),
    )


def _in_skewness(of_skew: Profile, label: str) -> Profile:
    """Rewrite the profile of a skew as that of its skewness, which rises with it."""
    index = pd.Index(skewness(of_skew.table.index.to_numpy()), name=label)
    estimate, lower, upper = skewness(np.array([of_skew.estimate, *of_skew.interval])).tolist()
    return replace(
        of_skew,
        label=label,
        estimate=estimate,
        interval=(lower, upper),
        table=of_skew.table.set_axis(index),
        parameters=of_skew.parameters.set_axis(index),
    )


def warn_of_findings(
    state: FitState, profiler: Profiler, ends: Sequence[End], name: str, starts: str
) -> dict[str, float] | None:
    """Warn of searches that ended short and of a higher maximum, whose parameters are returned."""
    for end in (x for x in ends if x.is_stalled):
        warn(
            f"The profile of {show(name)} is still high at {end.value:.4g}, and cannot be followed "
            "further: a latent would turn round, classes would change places, or a term has no "
            "value. The interval stops there, but the data allow more.",
            ConvergenceWarning,
        )
    short = sorted({float(f"{x.value:.4g}") for x in profiler.points if not x.converged})
    if short and not any(x.is_stalled for x in ends):
        warn(
            f"With {show(name)} held at {listing(short, 3)}, the search ended short of a maximum, "
            "so the interval may be too narrow. Compare it with fit.bootstrap().",
            ConvergenceWarning,
        )
    posterior, mode, _ = curvature_of(state)
    values = with_positive_sds(state.core, posterior.parameters(mode.point))
    if profiler.higher:
        values = with_positive_sds(state.core, profiler.higher.parameters)
    elif not (np.abs(values - state.estimate.point) > _ELSEWHERE * state.estimate.sd + 1e-9).any():
        return None
    warn(
        f"The profile of {show(name)} has found a higher point than the fit's, so the estimate is "
        f"not the highest maximum. Fit the model again with {starts}.",
        ConvergenceWarning,
    )
    return {x: float(values[state.core.parameters.position[x]]) for x in posterior.transform.free}


def _check_label(state: FitState, label: str) -> None:
    """Refuse what is no label, and a label that has no profile."""
    parameters = state.core.parameters
    if label not in parameters.by_label:
        raise SpecificationError(
            f"{show(label)} is no label of this model. {suggest(label, parameters.labels)}"
        )
    if label in parameters.fixed:
        raise SpecificationError(
            f"{show(label)} is fixed at {parameters.fixed[label]:g}, so it has no profile. Fit the "
            "model with it free."
        )
    if parameters.by_label[label].is_effect:
        raise SpecificationError(
            f"{show(label)} is a random effect, which the likelihood integrates out, so it has no "
            "profile. Profile its sd, or take its interval from fit.summary()."
        )


def _as_values(values: Sequence[float] | Array) -> Array:
    """Read the argument ``values=``."""
    try:
        found = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim > 1 or not found.size or not np.isfinite(found).all():
        raise SpecificationError(
            "values= takes a list of finite numbers, at which to hold the parameter. Leave it out "
            "for values that span the interval."
        )
    return found


def _at_values(profiler: Profiler, estimate: float, values: Array, label: str) -> list[Point]:
    """Give the profile at the analyst's values, which are visited from the estimate outwards."""
    found = {}
    for value in sorted(values, key=lambda x: abs(x - estimate)):
        if (point := profiler.at(value)) is None:
            nearest = min((x.value for x in profiler.points), key=lambda x: abs(x - value))
            raise SpecificationError(
                f"{show(label)} cannot be held at {value:g}: the profile ends near {nearest:.4g}, "
                "at a limit of the parameter or where a latent or a class would change its "
                "meaning. Leave that out of values=."
            )
        found[value] = point
    return [found[x] for x in values]


def _spread(
    profiler: Profiler, estimate: float, ends: list[float], critical: float, count: int
) -> list[Point]:
    """Give the profile at the estimate, at `ends`, and at even steps to somewhat beyond them."""
    outer = [x.value for x in profiler.interval(_BEYOND * critical)]
    known = [x.value for x in profiler.points]
    # A side without an end is shown as far as the other, or as far as it was followed.
    reach = min(abs(x - estimate) for x in outer) or math.inf
    outer = [x if math.isfinite(x) else estimate + math.copysign(reach, x) for x in outer]
    marks = [min(known, key=lambda x: abs(x - estimate)), *ends]
    values: list[float] = []
    for last in np.clip(outer, known[0], known[-1]):
        grid, step = np.linspace(marks[0], last, max(count // 2, 1) + 1, retstep=True)
        if abs(step) > 1e-5 * (known[-1] - known[0]):  # or else the estimate is on that limit
            is_apart = np.abs(grid[:, None] - marks).min(axis=1) > 0.2 * abs(step)
            values += [*grid[:-1][is_apart[:-1]], last]
    found = map(profiler.at, sorted([*marks, *values], key=lambda x: abs(x - estimate)))
    return sorted((x for x in found if x), key=lambda x: x.value)

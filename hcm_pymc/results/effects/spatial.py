"""The results that only a spatial model has: direct and spillover effects, and a map.

The units' propensities are S (X b + errors), with the spatial multiplier S = (I - lag W)^-1. So one
unit more of a term at unit j adds S[i, j] b to the mean propensity of unit i. Averaged over the
units i, the direct effect takes the diagonal of S, the total effect its row sums, and the spillover
is their difference (LeSage and Pace 2009). The effects on the probability of each level follow by
the chain rule. A term that moves a unit's cut points or scale adds to its direct effect alone.

The slope in the variable of a spline, of a group's slope, of an offset or of a term with parameters
differs between the units. It takes the place of b, with its value at unit j.
"""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.coefficients import coefficient_labels
from hcm_pymc.core.spatial.model import SpatialCore
from hcm_pymc.core.spatial.multiplier import spread
from hcm_pymc.core.spatial.propensities import UnitPropensities
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.design.changes import Change
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.variables import VariablePart
from hcm_pymc.errors import SpecificationError, check_option, show, suggest
from hcm_pymc.results.intervals import Sample
from hcm_pymc.results.plots.style import AxesLike, figure_of, panels
from hcm_pymc.results.prediction.narrowing import as_spatial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROPENSITY = "propensity"


def of_space(core: ModelCore) -> SpatialCore:
    """Give the core of a spatial model, and refuse any other."""
    if (spatial := as_spatial(core)) is None:
        raise SpecificationError("This model is not spatial. Define it with hcm.SpatialGOR.")
    return spatial


def effects(core: SpatialCore, sample: Sample) -> pd.DataFrame:
    """Tabulate each term's direct, spillover and total effect on the propensity and on each level.

    `Fit.spatial_effects` describes the result.
    """
    (equation,), process = core.design.equations.values(), core.process_of(core.design)
    units, weights = process.units, core.design.weights / core.design.weights.sum()
    in_index = [term.name for term in equation.index.terms]
    in_gaps = [x.generic_name for x in equation.thresholds.terms] if equation.thresholds else []
    (outcome,), in_scale = core.outcomes, _scale_slopes(equation.scale)
    varying = _varying_slopes(equation.index)
    ordinary = (x for x in equation.index.terms if x.effect is None)
    reported = [x.name for x in ordinary if not x.variables <= varying.keys()]
    terms = list(dict.fromkeys([*reported, *varying, *in_gaps, *in_scale]))
    labels = coefficient_labels(equation.name, equation.index)
    # This picks each reported term's coefficient. A term outside the index has a row of zeros.
    from_index = np.array([[term == name for name in in_index] for term in terms])
    values = []
    for point, marginal in zip(sample.points, process.marginals(sample.points), strict=True):
        # The (units, 1 + levels) slopes of the propensity and of each probability in the mean
        # propensity. A level gains the density at its lower cut point, and loses that at its upper.
        per_mean = -np.diff(marginal.densities, prepend=0, append=0)
        per_mean = np.column_stack([np.ones(len(weights)), per_mean])
        coefficients = from_index.reshape(len(terms), -1) @ point[units.coefficients]
        # Each is (terms, 1 + levels), from the diagonal and from the row sums of S.
        direct, total = (
            np.outer(coefficients, (weights * multiplier) @ per_mean)
            for multiplier in (marginal.moments.own, marginal.moments.total)
        )
        by_label = core.parameters.values(point)
        for name, slopes in varying.items():
            own = slopes.at(by_label).matrix @ np.array([by_label[x] for x in labels])
            own += slopes.offset_at(by_label)
            everyone = spread(process.space.weights, units.lag_and_skew(point)[0], own[:, None])
            direct[terms.index(name)] = (weights * marginal.moments.own * own) @ per_mean
            total[terms.index(name)] = (weights * everyone[:, 0]) @ per_mean
        through_cuts = np.zeros(direct.shape)
        moves = list(_through_gaps(outcome, units, point))
        for name, slopes in in_scale.items():
            # A larger scale acts as if all cut points moved away from the mean.
            own = Predictor(slopes, outcome.scales).at(by_label, {}, equation.person)
            moves.append((name, own[:, None] * marginal.distances))
        for name, move in moves:
            # A level gains what the probability below its upper cut point gains, less its lower's.
            per_cut = weights @ (marginal.densities * move)
            through_cuts[terms.index(name), 1:] += np.diff(per_cut, prepend=0, append=0)
        values.append(np.stack([direct + through_cuts, total - direct, total + through_cuts], -1))
    rows = [terms, [_PROPENSITY, *equation.levels], ["direct", "spillover", "total"]]
    index = pd.MultiIndex.from_product(rows, names=["term", "on", "effect"])
    return sample.table(np.array(values), index)


def _through_gaps(
    outcome: OutcomeModel, units: UnitPropensities, point: Array
) -> Iterator[tuple[str, Array]]:
    """Yield each term of each gap, and the (units, cut points) slopes of the cut points in it."""
    terms = outcome.equation.thresholds.terms if outcome.equation.thresholds else ()
    of_gaps = units.gaps, units.widths(point).T, units.cut_weights.T[len(units.cuts) :]
    for gap, places, width, weights in zip(outcome.gaps, *of_gaps, strict=True):
        for k, slope in zip(gap.terms, point[places[1:]], strict=True):
            yield terms[k].generic_name, slope * np.outer(width, weights)


def _scale_slopes(scale: Index | None) -> dict[str, Index]:
    """Differentiate the log of a scale in each of its terms, or else in their variables."""
    if scale is None:
        return {}
    varying, units = _varying_slopes(scale), scale.matrix.shape[0]
    picks = sparse.eye_array(len(scale.terms), format="csr")
    return varying | {
        term.name: Index(scale.terms, picks[np.full(units, k)])
        for k, term in enumerate(scale.terms)
        if not term.variables <= varying.keys()
    }


def _varying_slopes(index: Index) -> dict[str, Index]:
    """Differentiate an index in each numeric variable whose slope is no single coefficient."""
    parts = (part for term in index.terms if term.effect for part in term.parts)
    names = [x for part in parts if part.level is None for x in sorted(part.variables)]
    varying = (index.terms[x.term] for x in index.varying if x.term is not None)
    names += [x for term in varying for x in sorted(term.variables)]
    names += [x for offset in index.offsets for x in offset.function.variables]
    return {
        name: Change(VariablePart(name, name).entries, np.ones_like).slopes_of(index)
        for inputs in index.inputs
        for name in dict.fromkeys(names)
        if not inputs.formula.is_factor(name)
    }


def _values_to_map(
    equation: Equation, probabilities: Array, what: str, level: Hashable
) -> tuple[Array, str]:
    """Give each unit's prediction or residual, and the label of the colour bar."""
    check_option("what", what, ["prediction", "residual"])
    levels = list(equation.levels)
    level = levels[1] if level is None and len(levels) == 2 else level
    if level is not None and level not in levels:
        raise SpecificationError(f"There is no level {show(level)}. {suggest(level, levels)}")
    # The value of each answer: the level's number from 1, or else 1 for `level` and 0 for others.
    if level is None:
        scores, label = np.arange(1.0, len(levels) + 1), f"expected level (1 to {len(levels)})"
    else:
        scores, label = np.eye(len(levels))[levels.index(level)], f"probability of {level}"
    if what == "prediction":
        return probabilities @ scores, label
    # A missing answer gets the position -1, which picks the NaN at the end.
    observed = np.append(scores, np.nan)[np.nan_to_num(equation.answers, nan=-1).astype(int)]
    return observed - probabilities @ scores, f"observed less {label}"


def plot_map(
    core: SpatialCore, probabilities: Array, what: str, level: Hashable, ax: AxesLike | None
) -> "Figure":
    """Draw a dot for each unit, coloured by its prediction or residual, or a grey cross if none.

    `probabilities` are the predicted (units, levels). `Fit.plot_map` describes the other arguments.
    """
    (equation,), space = core.design.equations.values(), core.design.space
    places = space.places if space else None
    if not places or len(places.names) < 2:
        raise SpecificationError('A map needs two coordinates. Add coordinates=["x", "y"].')
    values, label = _values_to_map(equation, probabilities, what, level)
    (ax,) = panels(1, ax, (7.0, 4.9))
    x, y = places.given.T[:2]
    size, is_missing = np.clip(30_000 / len(x), 1, 30), np.isnan(values)
    ax.scatter(x[is_missing], y[is_missing], size, color="0.6", marker="x", linewidths=0.5)
    if what == "residual":
        limit = float(np.nanquantile(np.abs(values), 0.99))
        dots = ax.scatter(x, y, size, values, linewidths=0, cmap="RdBu_r", vmin=-limit, vmax=limit)
    else:
        dots = ax.scatter(x, y, size, values, linewidths=0)
    ax.figure.colorbar(dots, ax=ax, shrink=0.8).set_label(label, parse_math=False)
    # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
    ax.set_aspect(1 / np.cos(np.radians(y.mean())) if places.on_sphere else 1, "datalim")
    ax.set_xlabel(places.names[0], parse_math=False)
    ax.set_ylabel(places.names[1], parse_math=False)
    ax.set_title(f"{what.capitalize()}s of {equation.name}", parse_math=False)
    ax.ticklabel_format(useOffset=False)
    return figure_of(ax)

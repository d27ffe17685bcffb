"""Elasticities and marginal effects, from the predicted shares of slightly or wholly changed data.

So an effect takes every path that the model has: through latents, classes, cut points, other
outcomes and neighbours.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.design.variables import Part, Variable
from hcm_pymc.errors import SpecificationError, check_option, show
from hcm_pymc.results.prediction.predict import pick_outcome, read_design
from hcm_pymc.results.effects.scenarios import averages, levels_of
from hcm_pymc.results.prediction.segments import Segments

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

# Half the width of a central difference. Rules of quadrature have noise, and need the longer.
_STEP, _STEP_WITH_RULES = 1e-4, 1e-2


class _Contrast(NamedTuple):
    """Two changes of a part, and the distance between them if their effect is a slope."""

    label: Any
    part: Part
    low: Callable[[Array], Any]
    high: Callable[[Array], Any]
    width: float | None = None


def _kind(variable: Variable, kind: str) -> str:
    check_option("kind", kind, ["auto", "continuous", "dummy", "count"])
    if variable.levels and kind not in ("auto", "dummy"):
        raise SpecificationError(
            f"{show(variable.name)} is a factor, so it has no kind={show(kind)}. Leave that out."
        )
    is_dummy = bool(variable.levels) or set(np.unique(variable.values)) <= {0, 1}
    if kind == "dummy" and not is_dummy:
        raise SpecificationError(f'{show(variable.name)} is not 0 or 1. Use kind="count".')
    return kind if kind != "auto" else "dummy" if is_dummy else "continuous"


def _set_to(value: Any) -> Callable[[Array], Any]:
    return lambda x: value


def _contrasts(
    variable: Variable, kind: str, step: float, is_relative: bool
) -> Iterator[_Contrast]:
    values = variable.values
    for part in variable.parts:
        if variable.levels:
            base = _set_to(variable.levels[0])
            for level in variable.levels[1:]:
                yield _Contrast(f"{part.label}={level}", part, base, _set_to(level))
        elif kind == "dummy":
            yield _Contrast(part.label, part, np.zeros_like, np.ones_like)
        elif kind == "count":
            yield _Contrast(part.label, part, lambda x: x, lambda x: x + 1)
        elif is_relative:
            yield _Contrast(
                part.label, part, lambda x: x * (1 - step), lambda x: x * (1 + step), 2 * step
            )
        else:
            h = step * (values.std() or 1.0)
            h = min(h, values.min() / 20) if values.min() > 0 else h  # a term may be its log
            yield _Contrast(part.label, part, partial(np.add, -h), partial(np.add, h), 2 * h)


def _table(
    fit: "Fit", is_relative: bool, variable: str, outcome: Any, data: Any, kind: str, **others: Any
) -> pd.DataFrame:
    graph, sample = fit._graph, fit._sample(others["draws"], others["prob"])
    name, data = pick_outcome(graph, outcome), graph.designer.data if data is None else data
    segments = Segments(graph.designer, data, name, others["by"])
    found = Variable(graph.designer, data, name, variable)
    has_rules = graph.design.latents or any(x.tastes for x in graph.design.equations.values())
    kind, step = _kind(found, kind), _STEP_WITH_RULES if has_rules else _STEP

    @cache
    def predicted(k: int, change: Callable[[Array], Any]) -> Array:
        design = read_design(graph, found.changed(found.parts[k : k + 1], change), [name])
        return averages(graph, design, name, segments, sample.points)

    effects, places = {}, [id(part) for part in found.parts]
    for label, part, *changes, width in _contrasts(found, kind, step, is_relative):
        low, high = (predicted(places.index(id(part)), change) for change in changes)
        level = (low + high) / 2 if width else low
        with np.errstate(invalid="ignore", divide="ignore"):  # a share may be 0
            effects[label] = (high - low) / (width or 1.0) / (level if is_relative else 1.0)
    values = np.stack(list(effects.values()), axis=2)
    if not np.nan_to_num(values).any():
        raise SpecificationError(
            f"{show(variable)} has no path to {show(name)}, so every effect is 0. Name a variable "
            "of its formulas, or another outcome=."
        )
    index = segments.index(change=list(effects), level=levels_of(graph, name))
    return sample.table(values, index).assign(kind=kind)


def elasticities(
    fit: "Fit",
    variable: str,
    outcome: str | None = None,
    *,
    data: Any = None,
    kind: str = "auto",
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate the relative change of each share when a variable changes for everybody.

    A row is what is changed, and the level whose share responds. An attribute is changed for one
    alternative at a time, which gives the own and the cross elasticities.

    Parameters
    ----------
    variable : str
        A name in the formulas, or the column of one alternative's attribute.
    kind : {"auto", "continuous", "dummy", "count"}
        "continuous" is the aggregate point elasticity, d log share / d log variable. The others
        are pseudo-elasticities, as fractions: from all at 0 to all at 1, or from a factor's base
        to each other level; and for a count, from adding 1. "auto" never takes "count".
    outcome, data, by, draws, prob
        As for `shares`.
    """
    return _table(fit, True, variable, outcome, data, kind, by=by, draws=draws, prob=prob)


def marginal_effects(
    fit: "Fit",
    variable: str,
    outcome: str | None = None,
    *,
    data: Any = None,
    kind: str = "auto",
    by: Any = None,
    draws: int = 200,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Tabulate the change of each share for one unit of a variable. See `elasticities`."""
    return _table(fit, False, variable, outcome, data, kind, by=by, draws=draws, prob=prob)

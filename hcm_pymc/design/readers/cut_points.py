"""Check that the answers suit the cut points of each ordinal outcome.

Items that share cut points are checked together: they need the same levels, and a cut point is
informed by the answers to any of them. So is a symmetric one by the answers on either side.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import DataError, SpecificationError, listing, show, suggest, warn
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.ordered import Ordinal


def check_cut_points(spec: ModelSpec, equations: Mapping[str, Equation]) -> None:
    """Refuse items that cannot share their cut points, and warn of those that no answer informs."""
    groups: dict[str, list[Ordinal]] = {}
    for outcome in (x for x in (*spec.indicators, *spec.outcomes) if isinstance(x, Ordinal)):
        if outcome.cuts_of is not None:
            _check_first_item(spec, outcome, {k: x[0] for k, x in groups.items()})
        if outcome.cuts != "free":
            groups.setdefault(outcome.cuts_of or outcome.label, []).append(outcome)
    for items in groups.values():
        first, own = items[0], [equations[x.label] for x in items]
        if first.shares_cuts:
            _check_levels(own)
        if first.has_symmetric_cuts and first.levels is None:
            _check_middle(own[0])
        counts = np.sum([x.counts for x in own], axis=0)
        counts = counts + counts[::-1] * first.has_symmetric_cuts
        if unused := [x for x, count in zip(own[0].codes, counts, strict=True) if not count]:
            warn(
                f"Nobody gave the answer {listing(unused)} to {listing(x.name for x in own)}. The "
                'level is kept, but its cut point rests on the prior, and "ml" has no finite '
                "estimate of it. Use another method, or take the level out of levels=."
            )


def _check_first_item(spec: ModelSpec, item: Ordinal, earlier: Mapping[str, Ordinal]) -> None:
    """Refuse a ``cuts_of=`` that names no earlier outcome with the same kind of cut points."""
    first = earlier.get(str(item.cuts_of))
    where = f"cuts_of= of {show(item.label)} names {show(item.cuts_of)}"
    if first is None or not first.shares_cuts:
        shared = [name for name, x in earlier.items() if x.shares_cuts]
        raise SpecificationError(
            f"{where}, which is not the first item of an earlier Ordinal with "
            f"cuts={show(item.cuts)}. {suggest(item.cuts_of, shared) if shared else 'Add one.'}"
        )
    # In a model with classes, the formula and the role decide what depends on the class.
    arguments = ["cuts", "link", "thresholds", *["formula"] * bool(spec.classes)]
    if unlike := [f"{x}=" for x in arguments if getattr(first, x) != getattr(item, x)]:
        raise SpecificationError(f"{where}, which has another {unlike[0]}. Give both the same.")
    if spec.classes and (first in spec.indicators) != (item in spec.indicators):
        raise SpecificationError(
            f"{where}, but only one of the two is an indicator. With latent classes, list both "
            "in indicators=, or both in outcome=."
        )


def _check_levels(items: Sequence[Equation]) -> None:
    """Refuse a lone item, and items whose levels differ or are too few to tell their sds."""
    first, *others = items
    if not others:
        raise SpecificationError(
            f"{show(first.name)} has no other item to share its cut points with. Give a list of "
            'columns, as in hcm.Ordinal(["q1", "q2"], cuts="shared"), or use cuts="symmetric" or '
            '"free".'
        )
    for other in (x for x in others if x.levels != first.levels):
        raise DataError(
            f"{show(first.name)} and {show(other.name)} share their cut points, but one has the "
            f"levels {listing(first.levels)} and the other {listing(other.levels)}. If nobody "
            "happened to give some answer, declare all with levels=[...]. If the scales differ, "
            "write an Ordinal for each scale."
        )
    if len(first.levels) < 3:
        raise SpecificationError(
            f"{listing(x.name for x in items)} have two levels, and one shared cut point cannot "
            "tell an item's constant from its sd. Use hcm.Binary."
        )


def _check_middle(equation: Equation) -> None:
    """Warn if the numbers that occur seem to lack the lowest or the highest level of a scale."""
    levels = [x for x in equation.levels if isinstance(x, int)]
    if len(levels) < len(equation.levels) or set(np.diff(levels)) != {1}:
        return
    if levels[0] not in (0, 1, -levels[-1]):
        warn(
            f"The answers to {show(equation.name)} run from {levels[0]} to {levels[-1]}, so its "
            f"cut points are symmetric about {(levels[0] + levels[-1]) / 2:g}. If the scale has "
            "further levels that nobody gave, its middle is elsewhere. Declare it with levels=."
        )

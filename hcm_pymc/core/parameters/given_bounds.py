"""Apply the analyst's ``bounds=`` to labels, and refuse those that the model cannot meet."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.priors import AppliedPrior
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.parameters import Interval, ends_of, interval


def applied_bounds(
    given: Mapping[str, Interval],
    blocks: Sequence[Block],
    group: Mapping[str, Sequence[str]],
    fixed: Mapping[str, float],
    priors: Mapping[str, AppliedPrior],
) -> dict[str, Interval]:
    """Give the bounds of each label that is not fixed, from those `given` by label.

    Tied labels have what all their bounds leave. The other arguments are those of `ParameterSet`.
    """
    found: dict[str, Interval] = {}

    def narrow(label: str, bounds: Interval, reason: str) -> None:
        old, new = ends_of(found.get(label, (None, None))), ends_of(bounds)
        lower, upper = max(old[0], new[0]), min(old[1], new[1])
        if lower >= upper:
            raise SpecificationError(
                f"bounds= leaves {show(label)} no room: it must be at least {lower:g} and at most "
                f"{upper:g}, {reason}. Widen the bounds."
            )
        if label not in fixed and interval(lower, upper) != (None, None):
            found.update(dict.fromkeys(group[label], interval(lower, upper)))

    for label, bounds in given.items():
        narrow(label, bounds, f"since {listing(group[label])} are tied")
    for block in reversed(blocks if found else ()):
        for place, k in reversed(list(enumerate(block.order))):
            p = block.parameters[k]
            if p.label not in found:
                continue
            if p.determined_by:
                raise SpecificationError(
                    f"{show(p.label)} follows from {listing(p.determined_by.labels)} by a "
                    "constraint, so it cannot have bounds. Give bounds to those instead."
                )
            _check_room(block, k, found[p.label], fixed, priors.get(p.label))
            if p.role == "taste sd":
                narrow(p.label, (0.0, None), "since it is an sd")
            # A cut point that must lie below a bounded one has that upper bound too.
            earlier = [block.labels[j] for j in block.order[:place]]
            below, above = _neighbours(block, k, earlier, list(group))
            if below:
                narrow(below, (None, found[p.label][1]), f"since it lies below {show(p.label)}")
            if above:
                narrow(above, (found[p.label][0], None), f"since it lies above {show(p.label)}")
    return found


def _neighbours(
    block: Block, k: int, earlier: Sequence[str], labels: Sequence[str]
) -> tuple[str | None, str | None]:
    """Find the `earlier` labels, if any, that are the lower and the upper limit of parameter k."""
    if type(block) is Block:
        return None, None
    values = {label: 1e-3 * math.sin(place + 1) for place, label in enumerate(labels)}
    label_with = {values[label]: label for label in earlier}
    limits = block.bounds(k, values)
    return label_with.get(limits.lower), label_with.get(limits.upper)


def _check_room(
    block: Block, k: int, bounds: Interval, fixed: Mapping[str, float], prior: AppliedPrior | None
) -> None:
    """Refuse bounds that lie outside a parameter's own range, or outside its prior's support."""
    p, (lower, upper) = block.parameters[k], ends_of(bounds)
    ranges = {f"this {p.role} must be": block.known_range(k, fixed)}
    if prior:
        with suppress(KeyError):  # its support depends on free parameters
            ranges[f"its prior {prior} has all its mass"] = prior.limits(p.label, fixed)
    for subject, (low, high) in ((k, ends_of(x)) for k, x in ranges.items()):
        if upper <= low or lower >= high:
            sides = (f"at most {upper:g}", f"above {low:g}")
            sides = sides if upper <= low else (f"at least {lower:g}", f"below {high:g}")
            raise SpecificationError(
                f"bounds= says that {show(p.label)} is {sides[0]}, but {subject} {sides[1]}. "
                "Widen the bounds."
            )

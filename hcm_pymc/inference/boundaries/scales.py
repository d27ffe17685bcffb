"""List the limits at which the error that sets the scale of a discrete outcome vanishes.

That error has a fixed variance. So when the data want none of it, all the parameters in the units
of the index grow together instead. This is a boundary only if something random is left to explain
the answers: the other alternatives' errors, a latent or a random coefficient.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import show
from hcm_pymc.inference.boundaries import wording
from hcm_pymc.inference.boundaries.record import Limit, Wording, shifted

# The roles of the sizes of what else is random, and all the roles in the units of an index.
_RANDOM = ("utility sd", "taste sd", "loading")
_IN_UNITS = (*_RANDOM, "coefficient", "constant", "cut point")
_LARGE = 3.0  # times its typical size, a parameter is worth a look
_PROBE, _MARGIN = 14.0, 6.0


def scale_limits(posterior: Posterior, point: Array) -> Iterator[Limit]:
    """Yield a limit for each discrete outcome whose own error is small beside its other ones."""
    core, free = posterior.core, posterior.transform.free
    by_label, values = core.parameters.by_label, core.parameters.values(posterior.parameters(point))
    sizes = {
        x: size
        for x in free
        if by_label[x].role in (*_RANDOM, "latent sd")
        and (size := abs(values[x]) / by_label[x].scale) > _LARGE
    }
    if not sizes:
        return
    ranges, means = posterior.transform.ranges(values), core.latent_means()
    for outcome in core.outcomes:
        variables = {block.variable for block in outcome.blocks(means)}
        own = [p for x in core.parameters.blocks if x.variable in variables for p in x.parameters]
        if not outcome.equation.levels or any(p.label in core.separated for p in own):
            continue
        labels = [p.label for p in own if p.role in _IN_UNITS and p.label in free]
        # A marker's loading is fixed, so the sd of its latent grows in its place.
        sds = [core.structure.sds[k] for k, x in core.spec.markers.items() if x == outcome.name]
        sds = [x for x in sds if x in free]
        if not (large := [x for x in (*labels, *sds) if x in sizes]):
            continue
        largest = max(large, key=sizes.__getitem__)
        yield Limit(
            *_named(outcome, by_label[largest].role, {p.role for p in own}),
            labels=[*labels, *sds],
            held=[free.index(largest)],
            path=partial(_scaled, posterior, labels, [free.index(x) for x in sds]),
            depth=2 * math.log(sizes[largest]),
            probe=_PROBE,
            margin=_MARGIN,
            dependents={p.label for p in own if p.role.endswith("correlation")},
            infinite=[largest],
            growing=[free.index(x) for x in labels if ranges[x].lower is None],
        )


def _named(outcome: OutcomeModel, largest: str, roles: set[str]) -> tuple[Wording, str]:
    """Give the wording and its subject, from the role of the largest parameter and of all."""
    if largest != "utility sd":
        return wording.OWN_ERROR, show(outcome.name)
    base, second = map(show, outcome.equation.levels[:2])
    subject = f"the base alternative {base} of {show(outcome.name)}"
    if "utility correlation" in roles:
        subject = f"the difference between {second} and {subject}"
    return wording.BASE_VARIANCE, subject


def _scaled(
    posterior: Posterior, labels: Sequence[str], log_sds: Sequence[int], point: Array, t: float
) -> Array:
    """Multiply some parameters by exp(t / 2), and so the sds whose logs are at `log_sds`."""
    parameters, moved = posterior.core.parameters, shifted(log_sds, 0.5, point, t)
    places = [parameters.position[x] for label in labels for x in parameters.group[label]]
    values = posterior.parameters(moved)
    values[places] = math.exp(t / 2) * posterior.parameters(point)[places]
    located = posterior.locate(values, is_start=False)
    return np.where(np.isin(posterior.transform.free, labels), located, moved)

"""Find the parameters whose signs must change to negate the offsets of some latents.

To reflect a latent, its offsets must change sign too. An offset is the analyst's own function, so
nothing says how. But it often changes sign with some of its variables, as a Gaussian process does
with its basis coefficients. This module finds those by trial, for `symmetry`.
"""

from collections.abc import Collection
from itertools import chain, combinations, islice

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.transforms import ParameterTransform

_MOST_TRIALS = 256


def negating_labels(core: ModelCore, latents: Collection[str], use_priors: bool) -> set[str] | None:
    """Give the labels to negate, or None if no set of whole variables will do.

    Negating them must negate the offsets of `latents`, and leave all other offsets and the prior as
    they were. That is checked at one random point, where it would not hold by chance.
    """
    design, parameters = core.design, core.parameters
    own = [design.latents[name] for name in latents if design.latents[name].offsets]
    if not own:
        return set()
    criteria = design.class_units.criteria if design.class_units else ()
    others = [x for name, x in design.latents.items() if name not in latents]
    others += [x.index for x in (*design.equations.values(), *criteria)]
    transform = ParameterTransform(parameters, use_priors)

    def offsets_and_prior(point: Array, sign: float) -> Array:
        values = parameters.values(point)
        log_prior = transform.log_prior(values)
        log_prior += sum(x.with_gradient(point)[0] for x in parameters.joint_terms(use_priors))
        offsets = [sign * x.offset_at(values) for x in own] + [x.offset_at(values) for x in others]
        return np.hstack([*offsets, log_prior])

    drawn = transform.constrain(np.random.default_rng(0).normal(0, 0.3, len(transform.free)))
    point = np.array([drawn.values[label] for label in parameters.labels])
    read = {label for x in own for offset in x.offsets for label in offset.function.labels}
    variables = [block.labels for block in parameters.blocks if read.intersection(block.labels)]
    trials = (x for size in range(len(variables)) for x in combinations(variables, size + 1))
    with np.errstate(all="ignore"):
        wanted = offsets_and_prior(point, -1.0)
        for trial in islice(trials, _MOST_TRIALS):
            labels = set(chain(*trial))
            negated = np.where([x in labels for x in parameters.labels], -point, point)
            if np.allclose(offsets_and_prior(negated, 1.0), wanted, rtol=1e-9, atol=1e-12):
                return labels
    return None

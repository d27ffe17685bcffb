"""Compute predicted probabilities from the model's own likelihood.

A case is one possible answer, or one combination of answers to several outcomes. Each observation
to be predicted is made a person of its own, who gives that answer and any that are known. With L_k
the likelihood of that person under case k,

    P(case k | predictors, known answers) = L_k / (L_1 + ... + L_K).

The likelihood integrates over latents, random coefficients and classes, so the prediction does too.
`joint` makes the cases.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from scipy.special import softmax

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design

# Makes the design of a case, and the (observations,) flags of where its answers are available. It
# is a function so that the designs of thousands of cases need not be in memory together.
Case: TypeAlias = Callable[[], tuple[Design, Flags]]

_MOST_HELD = 20_000_000  # the most log-likelihoods that are held in memory at a time


def relative_likelihoods(
    core: ModelCore, cases: Sequence[Case], observations: int, points: Array
) -> Iterator[Array]:
    """Yield the (cases, observations) likelihoods at each point, scaled to sum to 1 over cases."""
    step = max(1, _MOST_HELD // (observations * len(cases)))
    for batch in np.split(points, range(step, len(points), step)):
        logs = np.full((len(batch), len(cases), observations), -np.inf)
        for k, (design, available) in enumerate(case() for case in cases):
            if available.any():
                likelihood = core.likelihood_of(design, kind="auto").adapted_to(points.mean(axis=0))
                logs[:, k, available] = [likelihood.by_person(point)[available] for point in batch]
        yield from (softmax(x, axis=0) for x in logs)

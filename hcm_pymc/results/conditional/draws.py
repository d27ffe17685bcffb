"""Draw what is unobserved about each person, once for each draw of the parameters."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.selection import needing_full
from hcm_pymc.core.model import ModelCore
from hcm_pymc.errors import SpecificationError
from hcm_pymc.results.conditional.chain import Chain, steps_needed
from hcm_pymc.results.conditional.gaussian import GaussianChain, TiedChain
from hcm_pymc.results.conditional.metropolis import MetropolisChain
from hcm_pymc.results.conditional.spatial import SpatialChain
from hcm_pymc.results.conditional.variables import with_random_coefficients
from hcm_pymc.results.prediction.narrowing import as_spatial


def check_has_unobserved(core: ModelCore) -> None:
    """Refuse a model in which there is nothing to draw."""
    design = core.design
    if not (
        design.latents or design.class_units or design.space or with_random_coefficients(design)
    ):
        raise SpecificationError(
            "latents=True has nothing to draw: this model has no latents, random coefficients or "
            "classes. Leave it out."
        )


def person_draws(
    core: ModelCore, points: Array, rng: np.random.Generator
) -> Iterator[dict[str, NDArray[np.generic]]]:
    """Yield a draw of the variables by name, given the answers, at each row of `points`."""
    chain: Chain
    if spatial := as_spatial(core):
        chain = SpatialChain(spatial, rng)
    elif any(len(outcome.open_ties) for outcome in core.outcomes):
        chain = TiedChain(core, rng)
    elif needing_full(core.outcomes, core.correlated):
        chain = GaussianChain(core, core.design, rng)
    else:
        chain = MetropolisChain(core, points.mean(axis=0), rng)
    for _ in visits(chain, points):
        yield chain.variables()


def visits(chain: Chain, points: Array) -> Iterator[Array]:
    """Take a chain to each row of `points` in turn, and yield its state once it has settled."""
    steps = steps_needed(chain, points)
    for point in points:
        chain.move_to(point)
        yield chain.advance(steps)

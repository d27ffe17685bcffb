"""Sort the free parameters into ordinary ones, hyperparameters, and blocks of random effects.

Two effects interact if some person's likelihood depends on both, or if their prior links them. The
effects of 40 regions make 40 blocks that do not interact, so one gradient tells how each responds
to a move of its own. A spline's coefficients interact with all others, and are called *shared*.
The split changes the cost of a fit, and hardly its result.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.posterior import Posterior

# A score below this share of its effect's largest is taken as 0. Quadrature leaves such noise.
_NEGLIGIBLE = 1e-3
_MOST_SPLITS = 40  # into shared effects and blocks, that are compared
_NUDGE = 0.05  # moves a point off any value at which a derivative happens to vanish


@dataclass(frozen=True)
class Layout:
    """The positions of each kind of parameter in an unconstrained point.

    Attributes
    ----------
    ordinary, hyper, shared : int arrays
        The ordinary parameters, the hyperparameters, and the effects that are in no block.
    blocks : (blocks, width) int
        The effects of each block. A shorter block is padded with `size`, which is one past the end.
    bounds : (hyperparameters,) int
        How many bounds each has. With one, as for an sd, a point holds the log of its distance
        from it. With two, as for a correlation, it holds a logit.
    block_of_person : (persons,) int
        The block on which each person's likelihood depends, or -1.
    """

    size: int
    ordinary: Ints
    hyper: Ints
    shared: Ints
    blocks: Ints
    bounds: Ints
    block_of_person: Ints

    @property
    def outer(self) -> Ints:
        """The positions of all that is no effect."""
        return np.sort(np.concatenate([self.ordinary, self.hyper]))

    @property
    def effects(self) -> Ints:
        """The positions of all effects."""
        return np.sort(np.concatenate([self.shared, self.blocks[self.blocks < self.size]]))

    def in_blocks(self, vectors: Array) -> Array:
        """Take the (blocks, width, ...) entries of (size, ...) vectors, with 0 for padding."""
        return np.concatenate([vectors, np.zeros((1, *vectors.shape[1:]))])[self.blocks]

    def from_blocks(self, entries: Array) -> Array:
        """Put (blocks, width, ...) entries into (size, ...) vectors that are 0 elsewhere."""
        vectors = np.zeros((self.size + 1, *entries.shape[2:]))
        vectors[self.blocks] = entries
        return vectors[:-1]

    @property
    def padding(self) -> Array:
        """The (blocks, width, width) matrices with a 1 on the diagonal for each padded place."""
        return np.asarray(np.eye(self.blocks.shape[1]) * (self.blocks == self.size)[:, None, :])


def find_layout(
    posterior: Posterior, point: Array, prior_gradient: Callable[[Array], Array]
) -> Layout:
    """Find the layout from the derivatives near a point, where the likelihood must be adapted."""
    free, size = posterior.transform.free, posterior.size
    is_effect = np.isin(free, posterior.core.parameters.effects)
    effects = np.flatnonzero(is_effect)
    nudge = _NUDGE * np.random.default_rng(0).standard_normal(size)
    while posterior(point + nudge)[0] == -np.inf and nudge.any():
        nudge = np.where(np.abs(nudge) > 1e-6, nudge / 4, 0.0)
    point = point + nudge

    def scores(point: Array) -> Array:
        return np.asarray(np.abs(np.nan_to_num(posterior.scores(point))))

    is_idle = scores(np.where(is_effect, 0.0, point)).max(axis=0) < 1e-10
    hyper = np.flatnonzero(is_idle & ~is_effect)
    sizes = scores(point)[:, effects]
    touches = sparse.csr_array(sizes > _NEGLIGIBLE * sizes.max(axis=0), dtype=float)
    base = prior_gradient(point)[effects]
    changes = np.array(
        [prior_gradient(point + _NUDGE * (np.arange(size) == k))[effects] - base for k in effects]
    )
    own = np.sqrt(np.abs(np.diag(changes)))
    in_prior = sparse.csr_array(np.abs(changes) > 1e-6 * np.outer(own, own), dtype=float)
    block = _split(sparse.csr_array(touches.T @ touches + in_prior + in_prior.T))

    members = [effects[block == k] for k in range(block.max() + 1)]
    blocks = np.full((len(members), max(map(len, members), default=1)), size)
    for row, positions in zip(blocks, members, strict=True):
        row[: len(positions)] = positions
    of_person = np.full(len(sizes), -1)
    person, effect = touches.nonzero()
    np.maximum.at(of_person, person, block[effect])
    bounds = np.array([_count_bounds(posterior, point, k) for k in hyper.tolist()], dtype=np.intp)
    ordinary = np.flatnonzero(~is_idle & ~is_effect)
    return Layout(size, ordinary, hyper, effects[block < 0], blocks, bounds, of_person)


def _split(interactions: sparse.csr_array) -> Ints:
    """Give each effect the number of its block, or -1 if it is shared.

    The effects that interact with most others are shared. Their number is that which makes the
    fewest directions to explore: one for each of them, and one for each place in a block.
    """
    degree = np.diff(interactions.indptr)
    best = np.full(len(degree), -1)
    fewest = len(degree)
    limits = np.unique(degree)
    for limit in limits[np.unique(np.linspace(0, len(limits) - 1, _MOST_SPLITS).astype(int))]:
        kept = np.flatnonzero(degree <= limit)
        block = connected_components(interactions[kept][:, kept], directed=False)[1]
        if (directions := len(degree) - len(kept) + int(np.bincount(block).max())) < fewest:
            best, fewest = np.full(len(degree), -1), directions
            best[kept] = block
    return best


def _count_bounds(posterior: Posterior, point: Array, k: int) -> int:
    """Count the sides on which free parameter k levels off, as its entry in a point grows."""
    position = posterior.core.parameters.position[posterior.transform.free[k]]
    is_own = np.arange(len(point)) == k
    values = [
        posterior.parameters(np.where(is_own, u, point))[position] for u in (-11, -10, 0, 1, 10, 11)
    ]
    low, middle, high = np.abs(np.diff(values))[::2]
    return int(low < 1e-3 * middle) + int(high < 1e-3 * middle)

"""The sum over latent classes, in NumPy. `kernels.pieces.mixture` is the same sum at nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Ints


@dataclass(frozen=True)
class Mixing:
    """At each site, a person or a task, the likelihood is a sum of parts. A class is some parts.

    The logs of the site's pieces add up in slots, such as one for a class's choices. A part is the
    product of some slots and a fixed factor.

    Attributes
    ----------
    person : (sites,) int
    slot : dict
        For each outcome within the sum, ``slot * sites + site`` by `Pieces.part` and observation.
    uses : sparse (parts, slots)
    criteria : int
        The first so many slots are of membership.
    log_fixed : (2, parts, sites)
        The logs of the factors. Then those of a divisor, which sums membership alone over the
        classes that are possible; they are all -inf where that sum is 1.
    of_class : sparse (classes, parts)
    pairs : tuple
        The criteria whose errors correlate.
    held : (parts, sites), optional
        Shares that make it the expected complete log-likelihood, for a step of EM.
    """

    person: Ints
    slot: dict[str, Ints]
    uses: sparse.csr_array
    criteria: int
    log_fixed: Array
    of_class: sparse.csr_array
    pairs: tuple[tuple[str, ...], ...]
    per_task: bool
    held: Array | None = None

    def sums(self, slot: Ints, logp: Array) -> Array:
        """Add the logs of pieces up by (slot, site). A piece outside the sum has the slot -1."""
        shape = self.uses.shape[1], len(self.person)
        return np.bincount(slot + 1, logp, 1 + shape[0] * shape[1])[1:].reshape(shape)

    def shares(self, sums: Array) -> Array:
        """Give the (parts, sites) posterior."""
        return _softmax(self.uses @ sums + self.log_fixed[0])[1]

    def mix(self, sums: Array) -> tuple[Array, Array]:
        """Give the log-likelihood of each site, and its slopes in `sums`."""
        terms = self.uses @ sums + self.log_fixed[0]
        if self.held is None:
            logs, shares = _softmax(terms)
        else:
            logs, shares = (np.where(self.held > 0, terms, 0.0) * self.held).sum(axis=0), self.held
        slopes = self.uses.T @ shares
        if (divided := (self.log_fixed[1] == 0).any(axis=0)).any():
            divisor, shares = _softmax(self._in_divisor @ sums[: self.criteria] + self.log_fixed[1])
            logs -= np.where(divided, divisor, 0.0)
            slopes[: self.criteria] -= self._in_divisor.T @ shares
        return logs, slopes

    @cached_property
    def _in_divisor(self) -> sparse.csr_array:
        return self.uses[:, : self.criteria]


def _softmax(terms: Array) -> tuple[Array, Array]:
    top = np.maximum(terms.max(axis=0), -1e300)
    odds = np.exp(terms - top)
    total = odds.sum(axis=0)
    with np.errstate(divide="ignore"):
        return top + np.log(total), odds / np.maximum(total, 1.0)

"""The spatial weights and the pairs of a spatial model, made from its arguments and its units.

`make_space` applies ``spatial_weights=`` and ``pairs=`` to the units of one table. The likelihood
in `hcm_pymc.core.spatial` is computed from the `Space` that results.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.space import matrices, pairs, rules
from hcm_pymc.design.space.places import Places
from hcm_pymc.design.space.rules import Weights
from hcm_pymc.errors import DataError, counted, listing, warn
from hcm_pymc.spec.spatial import DistanceBand, DistanceDecay, Nearest, Rule, SameZone, SpatialSpec

_DENSE = 0.04  # the share of non-zero weights from which dense algebra is the quicker


@dataclass(frozen=True, eq=False)
class Space:
    """The neighbourhood of the units of a spatial model.

    Attributes
    ----------
    weights : (units, units) array, sparse or dense, or None
        Each row sums to 1, or to 0 for a unit with no neighbour. None if units are independent.
    pairs : (pairs, 2) int
        The positions of the units of each pair in the composite likelihood, the lower first.
    places : Places or None
        The coordinates, if the model has any.
    rank : (units,) int
        A fixed shuffle of the units, in which a unit's position depends on its data and not on
        the order of the rows. It breaks ties among pairs, and assigns random draws to units.
    notes : tuple of str
        What was assumed in making the weights, for the summary of a fit.
    source : list of arrays
        The ids, zones and coordinates of the units. Data with the same ones share this `Space`.
    """

    weights: Weights | None
    pairs: Ints
    places: Places | None
    rank: Ints
    notes: tuple[str, ...]
    source: list[NDArray[np.generic]]


class Locations(NamedTuple):
    """Where the units are: their ids, their coordinates, and their zones under each `SameZone`."""

    ids: pd.Index
    places: Places | None
    zones: Mapping[SameZone, Ints]

    def arrays(self) -> list[NDArray[np.generic]]:
        """Give the ids, and then the zones and the coordinates, as `Space.source` has them."""
        coordinates = [self.places.given] if self.places else []
        return [self.ids.to_numpy(), *self.zones.values(), *coordinates]


def make_space(
    spec: SpatialSpec, locations: Locations, equation: Equation, with_pairs: bool
) -> Space:
    """Make the weights of some units and, if asked, their pairs. `equation` has their data."""
    ids, source = locations.ids, locations.arrays()
    # Sort the units by their data, and give them shuffled numbers in that order.
    content = np.column_stack([equation.answers, equation.index.matrix.toarray(), *source[1:]])
    rank = np.empty(len(ids), dtype=int)
    rank[np.lexsort(content.T)] = np.random.default_rng(0).permutation(len(ids))
    notes, weights, chosen = list[str](), None, np.zeros((0, 2), dtype=int)
    if spec.weights is not None:
        raw = _raw_weights(spec.weights, locations, "spatial_weights=", notes)
        weights = _row_normalised(raw, ids, isinstance(spec.weights, Rule), notes)
    if with_pairs:
        chosen = _choose_pairs(spec.pairs, locations, weights, rank)
    return Space(weights, chosen, locations.places, rank, tuple(notes), source)


def _raw_weights(given: object, locations: Locations, argument: str, notes: list[str]) -> Weights:
    """Turn a rule or a matrix into weights that are not yet normalised."""
    if isinstance(given, SameZone):
        return rules.by_zone(locations.zones[given], argument)
    if isinstance(given, Nearest | DistanceBand | DistanceDecay):
        assert locations.places  # `SpatialSpec` refuses these rules without coordinates
        return rules.by_distance(given, locations.places, locations.ids, argument, notes)
    return matrices.read_matrix(given, locations.ids, argument, notes)


def _choose_pairs(given: object, locations: Locations, weights: Weights | None, rank: Ints) -> Ints:
    """Read ``pairs=``: a list of pairs, a rule, a matrix, or None for the strongest weights."""
    units = len(locations.ids)
    if given is None:
        assert weights is not None  # independent units have pairs only if the analyst gives them
        chosen = pairs.strongest(weights, locations.places, rank)
    elif _is_list_of_pairs(given, units):
        chosen = pairs.listed(given, units)
    else:
        first, second = _raw_weights(given, locations, "pairs=", []).nonzero()
        chosen = pairs.distinct(first, second, units)
    if not len(chosen):
        raise DataError(
            "pairs= leaves no pair of units. Widen the band, which is in km for longitude "
            "and latitude, or leave pairs= out."
        )
    return chosen


def _is_list_of_pairs(given: object, units: int) -> bool:
    """Tell a list of row positions from a (units, units) matrix and from a rule."""
    is_array = isinstance(given, np.ndarray | pd.DataFrame) and given.shape != (units, units)
    return is_array or isinstance(given, list | tuple)


def _row_normalised(weights: Weights, ids: pd.Index, is_rule: bool, notes: list[str]) -> Weights:
    """Scale each row to sum to 1, and store the result dense or sparse, whichever is quicker."""
    sums, units = weights.sum(axis=1), len(ids)
    if not sums.any():
        raise DataError(
            "spatial_weights= gives no unit a neighbour. Widen the distance, which is in km for "
            "longitude and latitude, or use hcm.Nearest(10)."
        )
    if (alone := sums == 0).any():
        count = counted(int(alone.sum()), "unit")
        notes.append(f"The lag is zero for {count} with no neighbour.")
        warn(
            f"The spatial lag is zero for {count} with no neighbour: {listing(ids[alone])}. To "
            "give them some, widen the distance or use hcm.Nearest(10)."
        )
    if is_rule or not np.allclose(sums[~alone], 1):
        notes.append("The spatial weights are row-normalised: each unit's are scaled to sum to 1.")
    scaled = sparse.diags_array(1 / np.where(alone, 1, sums)) @ weights
    if not sparse.issparse(scaled):
        scaled[scaled < 1e-30] = 0.0  # their products would be subnormal, which is slow
        return scaled
    scaled.eliminate_zeros()
    is_dense = units <= rules.MOST_DENSE and scaled.nnz > _DENSE * units**2
    return scaled.toarray() if is_dense else sparse.csr_array(scaled)

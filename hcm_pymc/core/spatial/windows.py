"""Overlapping windows of nearby units, within which scores may be correlated.

With ``godambe="windows"``, the variance of the pairwise score is estimated from the sums of the
units' scores over windows (Heagerty and Lumley 2000). As in Bhat, Astroza and Hamdi (2017), the
windows are centred on the units nearest to the nodes of a grid.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hcm_pymc.arrays import Ints
from hcm_pymc.design.space.space import Space

_NODES = 20  # along each axis of the grid
_LEAST_COVER = 4  # a unit in fewer windows than this becomes the centre of another


def windows(space: Space) -> sparse.csr_array:
    """Give the (windows, units) weights with which to sum the scores.

    A unit's weights are scaled so that it counts once over all its windows. A window holds a few
    times as many units as one has partners in pairs, and grows as the square root of the sample.
    Without coordinates, distance is the number of steps along the pairs.
    """
    from scipy.spatial import KDTree  # slow to import

    units, places, order = len(space.rank), space.places, np.argsort(space.rank)
    size = max(1, int(min(max(2 * units**0.5, 8 * len(space.pairs) / units), units / 8)))
    links = sparse.csr_array((np.ones(len(space.pairs)), tuple(space.pairs.T)), (units, units))
    links = links + links.T
    # The units of each window, and the number of windows that each unit is in.
    members, cover = list[Ints](), np.zeros(units)

    def add(centre: int) -> None:
        if places:
            radius = places.tree.query(places.points[centre], [size])[0][0] * (1 + 1e-9)
            members.append(np.sort(places.tree.query_ball_point(places.points[centre], radius)))
        else:
            steps = csgraph.dijkstra(links, indices=centre, unweighted=True, limit=size)
            radius = min(np.partition(steps, size - 1)[size - 1], np.finfo(float).max)
            members.append(np.flatnonzero(steps <= radius))
        cover[members[-1]] += 1

    if places:
        plane = places.given[order, :2]
        axes = (np.linspace(x.min(), x.max(), _NODES) for x in plane.T)
        nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, plane.shape[1])
        for centre in order[np.unique(KDTree(plane).query(nodes)[1])]:
            add(centre)
    for centre in order:
        if cover[centre] < _LEAST_COVER:
            add(centre)
    sizes, columns = np.array([len(x) for x in members]), np.concatenate(members)
    # Scores sum to zero at the estimate, which takes a window's share off its variance.
    weights = np.repeat(1 - np.minimum(sizes / units, 0.5), sizes) * cover[columns]
    return sparse.csr_array((weights**-0.5, columns, np.append(0, sizes.cumsum())))

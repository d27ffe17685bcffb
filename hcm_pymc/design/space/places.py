"""The coordinates of the units of a spatial model, and the distances between them.

Planar coordinates have Euclidean distances, and longitude and latitude have great-circle distances
in km. A search tree needs Euclidean distances, so units on the sphere are held as points in three
dimensions. The straight distance between two points is their chord, which rises with the true
distance and on a plane equals it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import check_complete, numbers
from hcm_pymc.errors import DataError, listing, show, warn
from hcm_pymc.spec.spatial import LATITUDE, LONGITUDE

if TYPE_CHECKING:
    from scipy.spatial import KDTree

EARTH_RADIUS = 6371.0088  # the mean, in km


@dataclass(frozen=True, eq=False)
class Places:
    """The coordinates of the units.

    Attributes
    ----------
    names : tuple of str
        The columns that they were read from.
    given : (units, axes) float
        The coordinates as the table has them.
    on_sphere : bool
        Whether they are longitude and latitude, in that order and in degrees.
    """

    names: tuple[str, ...]
    given: Array
    on_sphere: bool

    @cached_property
    def points(self) -> Array:
        """The units as Euclidean points, whose distances are the chords."""
        if not self.on_sphere:
            return np.asarray(self.given - self.given.min(axis=0))
        lon, lat = np.radians(self.given.T)
        axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return EARTH_RADIUS * np.column_stack(axes)

    @cached_property
    def tree(self) -> "KDTree":
        """A search tree of `points`."""
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.points)

    def arc(self, chord: Array) -> Array:
        """Turn chords into distances."""
        diameter = 2 * EARTH_RADIUS
        return diameter * np.arcsin(np.minimum(chord / diameter, 1)) if self.on_sphere else chord

    def chord(self, distance: float) -> float:
        """Turn a distance into a chord."""
        diameter = 2 * EARTH_RADIUS
        return (
            diameter * np.sin(min(distance / diameter, np.pi / 2)) if self.on_sphere else distance
        )

    def between(self, first: Ints | int, second: Ints) -> Array:
        """Give the distances between units, by their positions."""
        return np.asarray(
            self.arc(np.linalg.norm(self.points[first] - self.points[second], axis=-1))
        )

    def written(self, distance: float) -> str:
        """Write a distance, with its unit if that is known."""
        return f"{distance:.3g}{' km' * self.on_sphere}"


def read_places(table: Table, coordinates: Sequence[str] | Mapping[str, str], rows: Ints) -> Places:
    """Read the coordinates of some rows. A dict names the columns of longitude and latitude."""
    on_sphere = isinstance(coordinates, Mapping)
    names = tuple(coordinates)
    if isinstance(coordinates, Mapping):
        names = (coordinates[LONGITUDE], coordinates[LATITUDE])
    columns = []
    for name, limit in zip(names, (360, 90) if on_sphere else [np.inf] * len(names), strict=True):
        column = table.column(name, "coordinates=")
        columns.append(values := numbers(table, column))
        check_complete(table, column, ~np.isfinite(values), "coordinates=")
        if (beyond := np.abs(values) > limit).any():
            count, where = table.rows(beyond)
            raise DataError(
                f"Column {show(name)} is beyond {limit} degrees in {count} {where}. Longitude and "
                f"latitude may be swapped; if they are planar, write coordinates={list(names)}."
            )
    return Places(names, np.column_stack(columns)[rows], on_sphere)


def check_planar(places: Places) -> None:
    """Warn of planar coordinates that look like degrees, by their names or by their values."""
    if places.on_sphere or len(places.names) != 2:
        return
    sizes, spans = np.abs(places.given).max(axis=0), np.ptp(places.given, axis=0)
    is_named = [
        any(word in name.lower() for word in ("lon", "lng", "lat")) for name in places.names
    ]
    # A study area in degrees is a small patch, far from the origin and not on a lattice.
    is_patch = spans.max() < min(15, sizes.max() / 5) and (places.given % 0.25).any()
    if sizes.max() <= 180 and sizes.min() <= 90 and (all(is_named) or is_patch):
        first, second = places.names
        if "lat" in first.lower() or sizes[1] > 90:
            first, second = second, first
        warn(
            f"The coordinates {listing(places.names)} look like longitude and latitude, but are "
            "taken as planar, which distorts distances. If they are degrees, write "
            f'coordinates={{"longitude": {show(first)}, "latitude": {show(second)}}}.'
        )

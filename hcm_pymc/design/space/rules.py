"""Turn a rule of neighbourhood into a matrix of weights, not yet normalised."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.space.places import Places
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import check_complete, check_spellings
from hcm_pymc.errors import DataError, counted, listing, warn
from hcm_pymc.spec.spatial import DistanceBand, DistanceDecay, Nearest, SameZone

MOST_DENSE, MOST_LINKS = 8_000, 5_000_000
TIE = 1e-9  # relative; the distances on a lattice differ by rounding alone


def check_size(units: int, links: int, argument: str) -> None:
    """Refuse weights that are too dense for their size, before they are made."""
    if units > MOST_DENSE and links > MOST_LINKS:
        raise too_dense(f"{argument} makes {links:,} links among {units:,} units")


def too_dense(cause: str) -> DataError:
    """Make the error that names the sparse forms."""
    return DataError(
        f"{cause}. Dense weights take {MOST_DENSE:,} units at most, and sparse ones {MOST_LINKS:,} "
        "links between units that are near each other. Use hcm.Nearest(10), hcm.DistanceBand(r) "
        "or hcm.DistanceDecay(cutoff=r) with a short r, or a sparse matrix."
    )


def _within(places: Places, chords: Any, argument: str) -> tuple[Ints, Ints]:
    """List each unit's others within a chord of it, by row."""
    units, reach = len(places.points), chords * (1 + TIE)
    some = slice(None, None, max(1, units // 500))
    each = np.broadcast_to(reach, units)[some]
    counts = places.tree.query_ball_point(places.points[some], each, return_length=True)
    check_size(units, int((counts.mean() - 1) * units), argument)
    found = places.tree.query_ball_point(places.points, reach)
    rows = np.repeat(np.arange(units), [len(x) for x in found])
    columns = np.concatenate(found).astype(int)
    return rows[rows != columns], columns[rows != columns]


def _nearest(rule: Nearest, places: Places, argument: str) -> sparse.csr_array:
    if rule.k >= (units := len(places.points)):
        raise DataError(
            f"{argument} asks for {rule.k} neighbours, but there are {counted(units, 'unit')} in "
            "all. Ask for fewer."
        )
    check_size(units, units * rule.k, argument)
    last = places.tree.query(places.points, [rule.k + 1])[0][:, 0]
    rows, columns = _within(places, last, argument)
    is_tied = places.between(rows, columns) >= places.arc(last)[rows] * (1 - TIE)
    closer, tied = (np.bincount(rows, x, units) for x in (~is_tied, is_tied))
    weights = np.where(is_tied, ((rule.k - closer) / tied)[rows], 1.0)
    return sparse.csr_array((weights, (rows, columns)), (units, units))


def _least_distance(
    rule: DistanceDecay, places: Places, ids: "pd.Index[Any]", notes: list[str]
) -> float:
    chords = places.tree.query(places.points, [2])[0][:, 0]
    if rule.min_distance or rule.exponential or chords.all():
        least = rule.min_distance or 0.0
        if close := int((places.arc(chords) < least).sum()):
            notes.append(f"The least distance, {places.written(least)}, applies to {close} units.")
        return least
    distinct = Places(places.names, np.unique(places.given, axis=0), places.on_sphere)
    apart = distinct.tree.query(distinct.points, [2])[0]
    least = float(places.arc(apart.min())) if len(apart) > 1 else 1.0
    notes.append(f"Units at one point are taken to be {places.written(least)} apart.")
    warn(
        f"{counted(int((chords == 0).sum()), 'unit')} ({listing(ids[chords == 0], 4)}) share their "
        f"point with another. They are taken to be {places.written(least)} apart, as the closest "
        "two points are. Choose that distance with hcm.DistanceDecay(min_distance=...)."
    )
    return least


def _log_decay(rule: DistanceDecay, distances: Array, least: float) -> Array:
    np.maximum(distances, least, out=distances)
    if rule.exponential:
        return -((distances / rule.scale) ** rule.power)
    return -rule.power * np.log(distances)


def _decay(rule: DistanceDecay, places: Places, least: float, argument: str) -> Any:
    """Measure each row from its largest weight, so that none underflows as a whole."""
    units = len(places.points)
    if rule.cutoff is None:
        check_size(units, units * (units - 1), argument)
        distances = places.arc(cdist(places.points, places.points))
        np.fill_diagonal(distances, np.inf)
        logs = _log_decay(rule, distances, least)
        return np.exp(logs - logs.max(axis=1, keepdims=True))
    rows, columns = _within(places, places.chord(rule.cutoff), argument)
    logs, top = _log_decay(rule, places.between(rows, columns), least), np.full(units, -np.inf)
    np.maximum.at(top, rows, logs)
    return sparse.csr_array((np.exp(logs - top[rows]), (rows, columns)), (units, units))


def by_distance(
    rule: Any, places: Places, ids: "pd.Index[Any]", argument: str, notes: list[str]
) -> Any:
    """Apply `Nearest`, `DistanceBand` or `DistanceDecay`, and add to the notes what it assumed."""
    if isinstance(rule, Nearest):
        return _nearest(rule, places, argument)
    if isinstance(rule, DistanceBand):
        where = _within(places, places.chord(rule.radius), argument)
        return sparse.csr_array((np.ones(len(where[0])), where), (len(ids), len(ids)))
    return _decay(rule, places, _least_distance(rule, places, ids, notes), argument)


def read_zones(rule: SameZone, table: Table, rows: Ints) -> Ints:
    """Give the number of the zone of some rows."""
    column = table.column(rule.column, "hcm.SameZone")
    check_complete(table, column, column.isna().to_numpy(), "hcm.SameZone")
    check_spellings(rule.column, column.unique(), "Write each zone in one way.")
    return np.asarray(pd.factorize(column.iloc[rows])[0])


def by_zone(zones: Ints, argument: str) -> sparse.csr_array:
    """Link the units of each zone."""
    units = len(zones)
    check_size(units, int(np.sum(np.bincount(zones) ** 2)) - units, argument)
    member = sparse.csr_array((np.ones(units), (np.arange(units), zones)))
    return sparse.csr_array(member @ member.T - sparse.eye_array(units))

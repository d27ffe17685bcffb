"""Turn a rule of neighbourhood, such as `Nearest`, into a (units, units) matrix of weights.

The rules are the records in `hcm_pymc.spec.spatial`. A link is a non-zero weight, and a chord is
the straight distance that the search tree of `Places` works with. The rows are not yet scaled to
sum to 1. An `argument` is the one that gave the rule, for messages.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.space.places import Places
from hcm_pymc.design.tables.ids import read_ids
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import check_spellings
from hcm_pymc.errors import DataError, counted, listing, warn
from hcm_pymc.spec.spatial import DistanceBand, DistanceDecay, Nearest, SameZone

Weights: TypeAlias = Array | sparse.csr_array  # (units, units)

# Weights are refused if they have both more units and more links than these.
MOST_DENSE, MOST_LINKS = 8_000, 5_000_000
TIE = 1e-9  # the relative difference within which distances or weights count as equal


def check_size(units: int, links: int, argument: str) -> None:
    """Refuse weights that are too dense for their size, before they are made."""
    if units > MOST_DENSE and links > MOST_LINKS:
        raise too_dense(f"{argument} makes {links:,} links among {units:,} units")


def too_dense(cause: str) -> DataError:
    """Make the error for weights with too many links, which starts with the `cause`."""
    return DataError(
        f"{cause}. Dense weights take {MOST_DENSE:,} units at most, and sparse ones {MOST_LINKS:,} "
        "links between units that are near each other. Use hcm.Nearest(10), hcm.DistanceBand(r) "
        "or hcm.DistanceDecay(cutoff=r) with a short r, or a sparse matrix."
    )


def _within(places: Places, chords: Array | float, argument: str) -> tuple[Ints, Ints]:
    """List the (row, column) of each link from a unit to another within its chord, by row."""
    units, reach = len(places.points), chords * (1 + TIE)
    # Estimate the number of links from about 500 units, before memory is spent on them all.
    sample = slice(None, None, max(1, units // 500))
    sample_reach = np.broadcast_to(reach, units)[sample]
    counts = places.tree.query_ball_point(places.points[sample], sample_reach, return_length=True)
    check_size(units, int((counts.mean() - 1) * units), argument)
    found = places.tree.query_ball_point(places.points, reach)
    rows = np.repeat(np.arange(units), [len(x) for x in found])
    columns = np.concatenate(found).astype(int)
    return rows[rows != columns], columns[rows != columns]


def _nearest(rule: Nearest, places: Places, argument: str) -> sparse.csr_array:
    """Give weight 1 to each of the k nearest units. Those tied for last share what is left."""
    if rule.k >= (units := len(places.points)):
        raise DataError(
            f"{argument} asks for {rule.k} neighbours, but there are {counted(units, 'unit')} in "
            "all. Ask for fewer."
        )
    check_size(units, units * rule.k, argument)
    # The chord to each unit's k-th neighbour. The nearest point is the unit itself.
    last = places.tree.query(places.points, [rule.k + 1])[0][:, 0]
    rows, columns = _within(places, last, argument)
    is_tied = places.between(rows, columns) >= places.arc(last)[rows] * (1 - TIE)
    closer, tied = (np.bincount(rows, x, units) for x in (~is_tied, is_tied))
    weights = np.where(is_tied, ((rule.k - closer) / tied)[rows], 1.0)
    return sparse.csr_array((weights, (rows, columns)), (units, units))


def _least_distance(rule: DistanceDecay, places: Places, ids: pd.Index, notes: list[str]) -> float:
    """Give the distance that closer units count as, so that no weight is infinite."""
    chords = places.tree.query(places.points, [2])[0][:, 0]
    if rule.min_distance or rule.exponential or chords.all():
        least = rule.min_distance or 0.0
        if close := int((places.arc(chords) < least).sum()):
            notes.append(f"The least distance, {places.written(least)}, applies to {close} units.")
        return least
    distinct = Places(places.names, np.unique(places.given, axis=0), places.on_sphere)
    distinct_chords = distinct.tree.query(distinct.points, [2])[0]
    least = float(places.arc(distinct_chords.min())) if len(distinct_chords) > 1 else 1.0
    notes.append(f"Units at one point are taken to be {places.written(least)} apart.")
    warn(
        f"{counted(int((chords == 0).sum()), 'unit')} ({listing(ids[chords == 0], 4)}) share their "
        f"point with another. They are taken to be {places.written(least)} apart, as the closest "
        "two points are. Choose that distance with hcm.DistanceDecay(min_distance=...)."
    )
    return least


def _log_decay(rule: DistanceDecay, distances: Array, least: float) -> Array:
    """Give the log weights at some distances, which are first raised in place to `least`."""
    np.maximum(distances, least, out=distances)
    if rule.exponential:
        return -((distances / rule.scale) ** rule.power)
    return -rule.power * np.log(distances)


def _decay(rule: DistanceDecay, places: Places, least: float, argument: str) -> Weights:
    """Make the weights of `DistanceDecay`, dense unless it has a cutoff.

    Each row is divided by its largest weight, so that no row underflows to zero as a whole.
    """
    from scipy.spatial.distance import cdist  # slow to import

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
    rule: Nearest | DistanceBand | DistanceDecay,
    places: Places,
    ids: pd.Index,
    argument: str,
    notes: list[str],
) -> Weights:
    """Apply `Nearest`, `DistanceBand` or `DistanceDecay`, and add to the notes what it assumed."""
    if isinstance(rule, Nearest):
        return _nearest(rule, places, argument)
    if isinstance(rule, DistanceBand):
        where = _within(places, places.chord(rule.radius), argument)
        return sparse.csr_array((np.ones(len(where[0])), where), (len(ids), len(ids)))
    return _decay(rule, places, _least_distance(rule, places, ids, notes), argument)


def read_zones(rule: SameZone, table: Table, rows: Ints) -> Ints:
    """Give the number of the zone of each of some rows of the table."""
    of_row, zones = read_ids(table, rule.column, "hcm.SameZone")
    if not table.is_literal:
        check_spellings(rule.column, zones, "Write each zone in one way.")
    return np.asarray(pd.factorize(of_row[rows])[0])


def by_zone(zones: Ints, argument: str) -> sparse.csr_array:
    """Give weight 1 to every other unit in the same zone."""
    units = len(zones)
    check_size(units, int(np.sum(np.bincount(zones) ** 2)) - units, argument)
    member = sparse.csr_array((np.ones(units), (np.arange(units), zones)))
    return sparse.csr_array(member @ member.T - sparse.eye_array(units))

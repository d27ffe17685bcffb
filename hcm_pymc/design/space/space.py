"""Read the neighbourhood of a spatial model's units along with its equation."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.space import matrices, pairs, rules
from hcm_pymc.design.space.places import Places, check_planar, read_places
from hcm_pymc.design.tables.survey import Source, Survey
from hcm_pymc.errors import DataError, counted, listing, show, warn
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.spatial import Rule, SameZone, SpatialSpec

_DENSE = 0.04  # the share of all links from which dense algebra is the quicker


@dataclass(frozen=True, eq=False)
class Space:
    """The units' neighbourhood.

    Attributes
    ----------
    weights : (units, units) array, sparse or dense, or None
        Each row sums to 1, or to 0 for a unit with no neighbour.
    pairs : (pairs, 2) int
    rank : (units,) int
        A shuffled place for each unit that does not depend on the order of the rows.
    source : list of arrays
        All that it was made from.
    """

    weights: Any
    pairs: Ints
    places: Places | None
    rank: Ints
    notes: tuple[str, ...]
    source: list[Any]


class SpatialDesigner(Designer):
    """Gives each design its `space`: the model's own, wherever new data leave it as it was."""

    def __init__(self, spec: ModelSpec, data: Any, with_pairs: bool) -> None:
        assert spec.spatial
        self._spatial: SpatialSpec = spec.spatial
        self._with_pairs = with_pairs
        super().__init__(spec, data)

    def _read(
        self, survey: Survey, people: Source, names: list[str], answered: Collection[str]
    ) -> Design:
        design = super()._read(survey, people, names, answered)
        (equation,), (key,) = design.equations.values(), design.tasks
        if not np.array_equal(equation.person, np.arange(len(design.persons))):
            counts = np.bincount(equation.person, minlength=len(design.persons))
            raise DataError(
                f"A spatial model takes one row a unit, in one table, but "
                f"{show(design.persons.ids.name)} has other than one for "
                f"{listing(design.persons.ids[counts != 1], 3) or 'some'}. Keep one row each, "
                "or leave person= out, which makes every row a unit."
            )
        spatial, table, rows = self._spatial, survey.tables[key], equation.units.first_row
        places = spatial.coordinates and read_places(table, spatial.coordinates, rows)
        zones = {
            rule: rules.read_zones(rule, table, rows)
            for rule in (spatial.weights, spatial.pairs)
            if isinstance(rule, SameZone)
        }
        ids = design.persons.ids
        source = [ids.to_numpy(), *zones.values(), *([places.given] if places else [])]
        if own := getattr(self, "design", None):
            if all(map(np.array_equal, source, own.space.source)):
                return replace(design, space=own.space)
            self._check_portable(own.persons.ids, ids)
        elif places:
            check_planar(places)
        content = np.column_stack([equation.answers, equation.index.matrix.toarray(), *source[1:]])
        rank = np.empty(len(ids), dtype=int)
        rank[np.lexsort(content.T)] = np.random.default_rng(0).permutation(len(ids))

        def links(given: Any, argument: str, notes: list[str]) -> Any:
            if isinstance(given, SameZone):
                return rules.by_zone(zones[given], argument)
            if isinstance(given, Rule):
                return rules.by_distance(given, places, ids, argument, notes)
            return matrices.read_matrix(given, ids, argument, notes)

        notes, weights, chosen = list[str](), None, np.zeros((0, 2), dtype=int)
        if spatial.weights is not None:
            raw = links(spatial.weights, "spatial_weights=", notes)
            weights = _normalised(raw, ids, isinstance(spatial.weights, Rule), notes)
        if self._with_pairs and answered:
            if spatial.pairs is None:
                chosen = pairs.strongest(weights, places, rank)
            elif _is_list(spatial.pairs, len(ids)):
                chosen = pairs.listed(spatial.pairs, len(ids))
            else:
                first, second = links(spatial.pairs, "pairs=", []).nonzero()
                chosen = pairs.distinct(first, second, len(ids))
            if not len(chosen):
                raise DataError(
                    "pairs= leaves no pair of units. Widen the band, which is in km for longitude "
                    "and latitude, or leave pairs= out."
                )
        return replace(design, space=Space(weights, chosen, places, rank, tuple(notes), source))

    def _check_portable(self, own: "pd.Index[Any]", ids: "pd.Index[Any]") -> None:
        weights = self._spatial.weights
        is_by_position = sparse.issparse(weights) or isinstance(weights, np.ndarray)
        if is_by_position and not own.equals(ids):
            raise DataError(
                "The spatial weights are a matrix for the model's own rows, and data has other "
                "rows or another order. Keep the rows as they were, or give the model a rule "
                "such as hcm.Nearest(10), which applies to any table."
            )


def _is_list(given: Any, units: int) -> bool:
    is_array = isinstance(given, np.ndarray | pd.DataFrame) and given.shape != (units, units)
    return is_array or isinstance(given, list | tuple)


def _normalised(weights: Any, ids: "pd.Index[Any]", is_rule: bool, notes: list[str]) -> Any:
    """Make each row sum to 1, in the form in which it is quicker to use."""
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
    weights = sparse.diags_array(1 / np.where(alone, 1, sums)) @ weights
    if not sparse.issparse(weights):
        weights[weights < 1e-30] = 0.0  # their products would be subnormal, which is slow
        return weights
    weights.eliminate_zeros()
    is_dense = units <= rules.MOST_DENSE and weights.nnz > _DENSE * units**2
    return weights.toarray() if is_dense else sparse.csr_array(weights)

"""Read the data of a spatial model: its one equation, and the neighbourhood of its units.

`SpatialDesigner` is the `Designer` of `hcm_pymc.SpatialGOR`. It reads where the units are, and has
`hcm_pymc.design.space.neighbourhood` make their weights and pairs.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.space import rules
from hcm_pymc.design.space.neighbourhood import Locations, Space, make_space
from hcm_pymc.design.space.places import check_planar, read_places
from hcm_pymc.design.tables.ids import id_key
from hcm_pymc.design.tables.survey import Source, Survey
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import DataError, listing, show
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.spatial import SameZone


class SpatialDesigner(Designer):
    """A `Designer` that gives each design its `space`, with pairs only if `with_pairs`.

    New data whose units have the same ids, zones and coordinates share the model's own `Space`.
    """

    def __init__(self, spec: ModelSpec, data: Data, with_pairs: bool) -> None:
        assert spec.spatial
        self._spatial = spec.spatial
        self._with_pairs = with_pairs
        self._own_space: Space | None = None  # until the model's own data have been read
        super().__init__(spec, data)
        self._own_space = self.design.space

    def read_design(
        self, survey: Survey, people: Source, names: list[str], answered: Collection[str]
    ) -> Design:
        """Read the outcome, and add the neighbourhood of its units."""
        design = super().read_design(survey, people, names, answered)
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
        places = read_places(table, spatial.coordinates, rows) if spatial.coordinates else None
        zones = {
            rule: rules.read_zones(rule, table, rows)
            for rule in (spatial.weights, spatial.pairs)
            if isinstance(rule, SameZone)
        }
        locations = Locations(design.persons.ids, places, zones)
        if self._own_space:
            if all(map(np.array_equal, locations.arrays(), self._own_space.source)):
                return replace(design, space=self._own_space)
            self._check_weights_apply(locations.ids)
        elif places:
            check_planar(places)
        space = make_space(spatial, locations, equation, self._with_pairs and bool(answered))
        return replace(design, space=space)

    def _check_weights_apply(self, ids: pd.Index) -> None:
        """Refuse new data with other rows, if the weights are a matrix without ids."""
        weights = self._spatial.weights
        is_by_position = sparse.issparse(weights) or isinstance(weights, np.ndarray)
        if is_by_position and list(map(id_key, ids)) != list(map(id_key, self.design.persons.ids)):
            raise DataError(
                "The spatial weights are a matrix for the model's own rows, and data has other "
                "rows or another order. Keep the rows as they were, or give the model a rule "
                "such as hcm.Nearest(10), which applies to any table."
            )

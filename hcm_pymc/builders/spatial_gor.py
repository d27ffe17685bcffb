"""An ordered outcome whose propensity depends on the neighbours'."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.builders.model import Model
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.core.spatial.model import SpatialGraph
from hcm_pymc.core.spatial.propensities import LAG
from hcm_pymc.spec.model import ModelSpec, outcome_list
from hcm_pymc.spec.outcomes import Binary, Ordinal, Outcome, as_tuple
from hcm_pymc.spec.spatial import DistanceBand, SpatialSpec


class SpatialGOR(Model):
    """The spatial skew-normal generalized ordered-response model of Bhat, Astroza and Hamdi (2017).

    The propensities are ``y* = spatial_lag * W y* + X b + e``, with a row of the table a unit.

    Parameters
    ----------
    data : DataFrame
    outcome : Ordinal or Binary
        With ``thresholds=``, the cut points depend on covariates.
    spatial_weights : optional
        `Nearest`, `DistanceDecay`, `DistanceBand` or `SameZone`; a SciPy or NumPy matrix in the
        order of the rows; or a DataFrame or libpysal weights, matched to `person` or else to the
        index. Each row is scaled to sum to 1. Without them there is no lag.
    coordinates : list or dict, optional
        Planar columns such as ``["x", "y"]``, or ``{"longitude": "lon", "latitude": "lat"}`` for
        great-circle distances in km.
    skew : {None, "independent", "shared"}
        Each unit's error is skew-normal on its own, or, as in the paper, through one half normal
        for the whole sample.
    pairs : optional
        The pairs of the composite likelihood: `DistanceBand`, `Nearest`, `SameZone`, a matrix, or
        (pairs, 2) row positions. By default each unit pairs with its ten or so closest neighbours.
    godambe : {"simulation", "windows"}
        How the variance of the composite score is measured, for the standard errors.
    **common
        See `Model`. `likelihood` is "pairwise", "augmented" or, with independent units, "full".

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> houses = hcm.datasets.load_ames().iloc[:600]
    >>> model = hcm.SpatialGOR(
    ...     houses,
    ...     hcm.Binary("air", "built"),
    ...     coordinates={"longitude": "Longitude", "latitude": "Latitude"},
    ...     spatial_weights=hcm.Nearest(8),
    ... )
    >>> model.parameters.index.tolist()
    ['spatial_lag', 'air_coef[Intercept]', 'air_coef[built]']
    """

    _GRAPH = SpatialGraph

    def __init__(
        self,
        data: Any,
        outcome: Outcome,
        *,
        spatial_weights: Any = None,
        coordinates: Any = None,
        skew: str | None = None,
        pairs: Any = None,
        godambe: str = "simulation",
        **common: Any,
    ) -> None:
        options, outcomes = self._options(common), outcome_list("outcome", outcome)
        if len(outcomes) != 1 or not isinstance(own := outcomes[0], Ordinal | Binary):
            raise SpecificationError("SpatialGOR takes one outcome: hcm.Ordinal or hcm.Binary.")
        if own.link != "probit" or own.random:
            raise SpecificationError(
                f"{show(own.label)} has a logit link or random=, but the errors of a spatial model "
                "are normal or skew-normal, and its coefficients fixed. Leave those out."
            )
        spatial = SpatialSpec(spatial_weights, coordinates, skew, pairs, godambe)
        super().__init__(data, ModelSpec(outcomes=outcomes, options=options, spatial=spatial))

    @property
    def spatial_weights(self) -> sparse.csr_array | None:
        """The row-normalised weights, in the order of the rows."""
        weights = self._graph.design.space.weights
        return None if weights is None else sparse.csr_array(weights, copy=True)

    @property
    def pairs(self) -> Ints:
        """The (pairs, 2) row positions of the composite likelihood, as another model takes them."""
        return np.array(self._graph.design.space.pairs)

    def choose_band(self, bands: Iterable[float], **kwargs: Any) -> pd.DataFrame:
        """Fit by "ml" over the pairs within each distance, and mark the most precise fit as `best`.

        As in the paper, that is the one whose covariance has the least `trace`. The trace depends
        on the units of the covariates, so the table also gives the sd of the lag. `kwargs` go to
        `fit`.
        """
        spec, rows = self._graph.spec, {}
        assert spec.spatial
        for band in as_tuple(bands):
            spatial = replace(spec.spatial, pairs=DistanceBand(band))
            model = self._from_spec(self._graph.designer.data, replace(spec, spatial=spatial))
            fit = model.fit("ml", **{"progressbar": False, **kwargs})
            table = fit.summary()
            lag = table.loc[LAG] if LAG in table.index else {"estimate": 0.0, "sd": 0.0}
            trace = float(np.sum(table["sd"].to_numpy() ** 2))
            rows[band] = len(model.pairs), trace, lag["estimate"], lag["sd"], fit.converged
        if not rows:
            raise SpecificationError("choose_band takes a list of distances, such as [1, 2.5, 5].")
        columns = ["pairs", "trace", LAG, f"{LAG}_sd", "converged"]
        found = pd.DataFrame(rows.values(), pd.Index(list(rows), name="band"), columns)
        return found.assign(best=found["trace"] == found["trace"][found["converged"]].min())

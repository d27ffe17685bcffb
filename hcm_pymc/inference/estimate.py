"""The record that every fitting method returns, and from which all results are computed.

The names of its fields are part of the format of saved fits.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.inference.boundaries.record import Boundary


@dataclass(frozen=True)
class Estimate:
    """The result of a fit. Its arrays cover all parameters in label order, even the fixed ones.

    Attributes
    ----------
    method : {"ml", "map", "advi", "nuts"}
    is_mode : bool
        Whether the estimate is a maximum, as under "ml" and "map".
    point, sd : (parameters,)
        The mode and its standard errors if `is_mode`, or else the posterior mean and sd.
    draws : (chains, draws, parameters)
        Posterior draws, or one chain of draws from the sampling distribution around a mode.
    likelihood : Likelihood
        The likelihood that the fit used, with the quadrature rule that it ended on.
    problems : tuple of str
        Why the fit has not converged, and what to try. Empty if it has.
    notes : tuple of str
        What else a reader of the summary should know.
    diagnostics : dict of (parameters,)
        More columns for the summary, such as "r_hat" or "robust_sd".
    sample_stats : dict of (chains, draws)
        The statistics of NUTS, such as "diverging".
    shaped : dict of (draws,)
        For a mode: draws of each parameter whose interval comes from their quantiles, and is not
        Wald's. The key is the parameter's position. These are the ones that move with a skew.
        A skew itself has the quantiles of its profile instead.
    boundaries : tuple of Boundary
        For a mode: the boundaries of the parameter space that it is on.
    standardized_sds : dict of (standardised parameters,)
        For a mode with skews or markers: "sd" and the other columns of standard errors, of the
        parameters that `core.standardized` gives.
    """

    method: str
    is_mode: bool
    point: Array
    sd: Array
    draws: Array
    likelihood: Likelihood
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    diagnostics: dict[str, Array] = field(default_factory=dict)
    sample_stats: dict[str, NDArray[np.generic]] = field(default_factory=dict)
    shaped: dict[int, Array] = field(default_factory=dict)
    boundaries: tuple[Boundary, ...] = ()
    standardized_sds: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A saved file has them as plain tuples.
        object.__setattr__(self, "boundaries", tuple(Boundary(*x) for x in self.boundaries))

    @classmethod
    def from_draws(
        cls,
        method: str,
        draws: Array,
        likelihood: Likelihood,
        problems: tuple[str, ...] = (),
        notes: tuple[str, ...] = (),
        diagnostics: dict[str, Array] | None = None,
        sample_stats: dict[str, NDArray[np.generic]] | None = None,
    ) -> "Estimate":
        """Make the estimate whose point and sd are the mean and sd of posterior draws."""
        # Measured from the first draw, a fixed parameter keeps its value and an sd of exactly 0.
        spread = draws - draws[0, 0]
        return cls(
            method=method,
            is_mode=False,
            point=draws[0, 0] + spread.mean(axis=(0, 1)),
            sd=spread.std(axis=(0, 1)),
            draws=draws,
            likelihood=likelihood,
            problems=problems,
            notes=notes,
            diagnostics=diagnostics or {},
            sample_stats=sample_stats or {},
        )

"""What every fitting method gives back."""

from dataclasses import dataclass, field
from typing import Any

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Estimate:
    """The result of a fit, over all parameters in label order.

    Attributes
    ----------
    point, sd : (parameters,)
        The mode and its standard errors if `is_mode`, or else the posterior mean and sd.
    draws : (chains, draws, parameters)
    likelihood : Likelihood
        The one that was used, with its rule.
    problems : tuple of str
        Why the fit has not converged, and what to try.
    notes : tuple of str
        What else a reader of the summary should know.
    diagnostics : dict of (parameters,)
        More columns for the summary.
    sample_stats : dict of (chains, draws)
    shaped : dict
        By position, draws of the parameters whose interval at a mode is not Wald's.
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
    sample_stats: dict[str, Any] = field(default_factory=dict)
    shaped: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def from_draws(cls, method: str, draws: Array, **others: Any) -> "Estimate":
        """Summarise posterior draws."""
        # Measured from the first draw, a fixed parameter keeps its value and an sd of exactly 0.
        spread = draws - draws[0, 0]
        mean, sd = draws[0, 0] + spread.mean(axis=(0, 1)), spread.std(axis=(0, 1))
        return cls(method, False, mean, sd, draws, **others)

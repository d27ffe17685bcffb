"""What the functions behind `Fit` know of a fitted model.

Every method of `Fit` hands its `FitState` to a function in this package. Those functions never see
the `Fit` or the builder, so they can be read, called and tested without either.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.intervals import Sample, mode_or_draws

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class FitState:
    """A model and its estimate.

    To fit the model again to other answers or weights, pass ``core.on(design)`` and `refit_method`
    to `hcm_pymc.inference.methods.refit`.

    Attributes
    ----------
    core : ModelCore
        The model, with its data.
    estimate : Estimate
        What the fitting method found.
    checked : Checked
        The log-likelihood at the estimate, and its approximation error.
    likelihood_name : str
        The likelihood that the fit used. A saved fit keeps this name, even if "auto" would now
        choose another.
    cache : dict
        The results of the functions that `once_per_fit` wraps, by the function's name.
    """

    core: ModelCore
    estimate: Estimate
    checked: Checked
    likelihood_name: str
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        return self.checked.loglik

    @property
    def params(self) -> "pd.Series[float]":
        """The mode or the posterior mean of every parameter, by label."""
        labels = pd.Index(self.core.parameters.labels, name="label")
        return pd.Series(self.estimate.point, labels, name="estimate", copy=True)

    @property
    def refit_method(self) -> str:
        """The quickest method that estimates what this fit did."""
        if self.core.is_augmented:
            return "nuts"
        return "ml" if self.estimate.method == "ml" else "map"

    def points(self, draws: int) -> Array:
        """Give the (points, parameters) to average over: the mode alone, or else `draws` draws."""
        return mode_or_draws(self.estimate, draws)

    def sample(self, draws: int, prob: float) -> Sample:
        """Give the parameter values from which a derived quantity gets its `prob` interval."""
        return Sample.of(self.estimate, draws, prob)


def once_per_fit(function: Callable[[FitState], _Result]) -> Callable[[FitState], _Result]:
    """Keep the result of a costly function in the state. Callers must not change that result."""
    name = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def cached(state: FitState) -> _Result:
        if name not in state.cache:
            state.cache[name] = function(state)
        return state.cache[name]

    return cached

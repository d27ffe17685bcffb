"""The records in which an outcome gives its node of the generative PyMC model.

The graph computes an outcome's index from the latents, and passes it in a `Given`. The outcome
returns a `Conditional`: the distribution of its answers given that index. The graph then leaves out
the missing answers, sums over any classes, and adds the observed variable.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.design.equation import Index

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


@dataclass(frozen=True)
class Given:
    """What an outcome's distribution may depend on. Tensors have a row for each observation.

    Attributes
    ----------
    index : (observations, width) tensor
        The index, with any part of the error that other variables explain.
    values : mapping
        The parameters by label, as the scalars of `core.parameters.autodiff`.
    tensor : callable
        Turns such a scalar, or nested lists of them, into one tensor.
    matrix : callable
        Gives the (observations, width, terms) tensor of one of the equation's design matrices.
    offset : callable
        Gives the (observations, width) sum of such a matrix's offsets, or 0.
    data : callable
        Makes a ``pm.Data`` of an (observations, width) array, named after the outcome and a word.
    mvncd : str
        The method for normal rectangle probabilities.
    available : (observations, width) tensor or None
        Which alternatives are on offer; None if all are.
    considered : tensor or None
        Which alternatives a latent class weighs by their utility; None if it weighs all.
    error_cov : (width, width) tensor or None
        The covariance of what is left of the normal errors, if `index` has a part of them.
    scale : (observations,) tensor or None
        The factor of ``scale=`` and of a class's scale, by which `index` is already multiplied.
    """

    index: "TensorVariable"
    values: Values
    tensor: Callable[[object], "TensorVariable"]
    matrix: Callable[[Index], "TensorVariable"]
    offset: Callable[[Index], "TensorVariable | float"]
    data: Callable[[str, NDArray[np.generic]], "TensorVariable"]
    mvncd: str
    available: "TensorVariable | None" = None
    considered: "TensorVariable | None" = None
    error_cov: "TensorVariable | None" = None
    scale: "TensorVariable | None" = None

    @property
    def offered(self) -> "TensorVariable | None":
        """Which alternatives are both available and considered; None if all are."""
        if self.available is None or self.considered is None:
            return self.considered if self.available is None else self.available
        return self.available & self.considered

    def error_sd(self, whole: object) -> "TensorVariable":
        """Give the sd of what is left of a single index's error, whose whole sd is a scalar."""
        return self.tensor(whole) if self.error_cov is None else self.error_cov[0, 0] ** 0.5


@dataclass(frozen=True)
class Conditional:
    """A distribution of PyMC or of `hcm_pymc.distributions`, with its arguments by name.

    Attributes
    ----------
    family : type
        Such as ``pm.Normal``.
    by_row : dict
        The tensors that have a row for each observation.
    shared : dict
        The tensors that serve all observations.
    options : dict
        The arguments that are no tensors.
    """

    family: Any
    by_row: Mapping[str, "TensorVariable"]
    shared: Mapping[str, "TensorVariable"] = field(default_factory=dict)
    options: Mapping[str, object] = field(default_factory=dict)

    @property
    def tensors(self) -> dict[str, "TensorVariable"]:
        """All the arguments that are tensors."""
        return {**self.by_row, **self.shared}

    def taken(self, rows: "TensorVariable") -> Self:
        """Give the distribution of some of the observations."""
        return replace(self, by_row={name: x[rows] for name, x in self.by_row.items()})

    def with_tensor(self, name: str, tensor: "TensorVariable | None", ndim: int) -> Self:
        """Add any argument, which has `ndim` axes for one observation and may have one for rows."""
        if tensor is None:
            return self
        if tensor.ndim > ndim:
            return replace(self, by_row={**self.by_row, name: tensor})
        return replace(self, shared={**self.shared, name: tensor})

    def dist(self, **others: object) -> "TensorVariable":
        """Make the distribution outside any model. `others` are added to its arguments."""
        return self.family.dist(**{**self.tensors, **self.options, **others})

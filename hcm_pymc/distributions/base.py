"""The base class of the distributions, and the check of their arguments' shapes.

Each distribution is a ``pm.CustomDist``, whose interface is the same in PyMC 5 and 6.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.distributions.observed import ObservedValues, before_cast
from hcm_pymc.errors import SpecificationError, show

# A distribution's parameters as tensors, and its other options by name.
Parameters: TypeAlias = tuple[tuple[TensorVariable, ...], dict[str, object]]


class Distribution:
    """``Name("x", ...)`` adds a variable to the model, and ``Name.dist(...)`` makes a bare one.

    Both take PyMC's `observed`, `dims`, `shape` and `size` beside the parameters. A subclass states
    its `signature`, the core axes of its parameters and of a draw, and four static methods:

    - ``parameters(...)`` checks the user's arguments, and returns ``(tensors, options)``.
    - ``logp(value, *tensors, **options)`` returns the log-density.
    - ``random(*tensors, size, **options)`` returns draws, made from PyMC's own distributions.
    - ``typical(*tensors, **options)`` returns a value of positive density, for a sampler's start.

    A distribution of whole numbers also has ``check(observed, *tensors, **options)``, which refuses
    the `ObservedValues` that it cannot take. Its `logp` gets integers only.
    """

    signature: ClassVar[str]
    dtype: ClassVar[str] = "int64"
    parameters: Callable[..., Parameters]
    logp: Callable[..., TensorVariable]
    random: Callable[..., TensorVariable]
    typical: Callable[..., TensorVariable]
    check: Callable[..., None]

    def __new__(cls, name: str, *args: object, **kwargs: object) -> TensorVariable:
        """Add a variable to the current model."""
        return cls._make(partial(pm.CustomDist, name), args, kwargs, f"{cls.__name__} {show(name)}")

    @classmethod
    def dist(cls, *args: object, **kwargs: object) -> TensorVariable:
        """Make a variable outside any model."""
        return cls._make(pm.CustomDist.dist, args, kwargs, cls.__name__)

    @classmethod
    def _make(
        cls,
        make: Callable[..., TensorVariable],
        args: tuple[object, ...],
        kwargs: dict[str, object],
        title: str,
    ) -> TensorVariable:
        """Call `make`, a constructor of CustomDist, with the keywords that `parameters` leaves."""
        names = inspect.signature(cls.parameters).parameters
        own = {name: kwargs.pop(name) for name in names if name in kwargs}
        tensors, options = cls.parameters(*args, **own)
        is_discrete = cls.dtype == "int64"
        if is_discrete and kwargs.get("observed") is not None:
            observed = ObservedValues(title, kwargs["observed"])
            cls.check(observed, *tensors, **options)

        def logp(value: TensorVariable, *tensors: TensorVariable) -> TensorVariable:
            given = before_cast(value)
            if not is_discrete or not given.dtype.startswith("float"):
                return cls.logp(value, *tensors, **options)
            is_whole = pt.eq(given, pt.floor(given)) & ~pt.isinf(given)
            found = cls.logp(pt.switch(is_whole, given, 0).astype(cls.dtype), *tensors, **options)
            is_scalar = cls.signature.endswith("()")  # else a draw is a vector, such as a ranking
            return pt.switch(is_whole if is_scalar else is_whole.all(axis=-1), found, -np.inf)

        def random(*arguments: TensorVariable) -> TensorVariable:
            return cls.random(*arguments, **options).astype(cls.dtype)

        def support_point(
            variable: TensorVariable, size: TensorVariable, *tensors: TensorVariable
        ) -> TensorVariable:
            point = cls.typical(*tensors, **options).astype(cls.dtype)
            return pt.broadcast_to(point, variable.shape)

        return make(
            *tensors,
            dist=random,
            logp=logp,
            support_point=support_point,
            signature=cls.signature,
            class_name=cls.__name__,
            **kwargs,
        )


def check_axes(name: str, cov: TensorVariable, **vectors: TensorVariable) -> None:
    """Refuse a covariance that is no matrix, or vectors that are not as long as it is.

    The message calls the distribution `name`, and each vector by its keyword.
    """
    shapes = {key: x.type.shape for key, x in {**vectors, "cov": cov}.items()}
    lengths = {*cov.type.shape[-2:], *(x.type.shape[-1] for x in vectors.values() if x.ndim)}
    if cov.ndim < 2 or any(x.ndim < 1 for x in vectors.values()) or len(lengths - {None}) > 1:
        raise SpecificationError(
            f"{name} needs {' and '.join(vectors)} as (..., d) and cov as (..., d, d), but the "
            f"shapes are {', '.join(f'{key} {shape}' for key, shape in shapes.items())}."
        )

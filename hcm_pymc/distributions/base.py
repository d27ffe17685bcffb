"""What the distributions share. PyMC's CustomDist does the part that differs between versions."""

import inspect
from functools import partial
from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt

from hcm_pymc.errors import SpecificationError


class Distribution:
    """``Name("x", ...)`` adds a variable to the model, and ``Name.dist(...)`` makes a bare one.

    Both take PyMC's `observed`, `dims`, `shape` and `size` beside the parameters. A subclass
    states `signature` and the four static methods, the last three of which get the tensors and
    the options that `parameters` returns.
    """

    signature: ClassVar[str]
    dtype: ClassVar[str] = "int64"
    parameters: Any
    logp: Any
    random: Any
    typical: Any

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        """Add a variable to the current model."""
        return cls._make(partial(pm.CustomDist, name), args, kwargs)

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> Any:
        """Make a variable outside any model."""
        return cls._make(pm.CustomDist.dist, args, kwargs)

    @classmethod
    def _make(cls, make: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        names = inspect.signature(cls.parameters).parameters
        own = {name: kwargs.pop(name) for name in names if name in kwargs}
        tensors, options = cls.parameters(*args, **own)

        def random(*arguments: Any) -> Any:
            return cls.random(*arguments, **options).astype(cls.dtype)

        def support_point(variable: Any, size: Any, *tensors: Any) -> Any:
            point = cls.typical(*tensors, **options).astype(cls.dtype)
            return pt.broadcast_to(point, variable.shape)

        return make(
            *tensors,
            dist=random,
            logp=lambda value, *tensors: cls.logp(value, *tensors, **options),
            support_point=support_point,
            signature=cls.signature,
            class_name=cls.__name__,
            **kwargs,
        )


def check_axes(name: str, cov: Any, **vectors: Any) -> None:
    """Refuse a covariance that is no matrix, or vectors that are not as long as it is."""
    shapes = {key: x.type.shape for key, x in {**vectors, "cov": cov}.items()}
    lengths = {*cov.type.shape[-2:], *(x.type.shape[-1] for x in vectors.values() if x.ndim)}
    if cov.ndim < 2 or any(x.ndim < 1 for x in vectors.values()) or len(lengths - {None}) > 1:
        raise SpecificationError(
            f"{name} needs {' and '.join(vectors)} as (..., d) and cov as (..., d, d), but the "
            f"shapes are {', '.join(f'{key} {shape}' for key, shape in shapes.items())}."
        )

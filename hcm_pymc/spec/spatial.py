"""Rules that say who is whose neighbour, and the spatial part of a model's description."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

from hcm_pymc.errors import SpecificationError, check_option, show
from hcm_pymc.spec.outcomes import Record

LONGITUDE, LATITUDE = "longitude", "latitude"


def _check_positive(rule: object, **values: Any) -> None:
    for name, value in values.items():
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not 0 < float(value) < math.inf
        ):
            raise SpecificationError(
                f"{name}={value!r} of hcm.{type(rule).__name__} must be a number above 0."
            )


@dataclass(frozen=True)
class Nearest(Record):
    """Each unit's `k` nearest others, weighted equally. Units tied for the last place share it."""

    k: int = 10

    def __post_init__(self) -> None:
        if isinstance(self.k, bool) or not isinstance(self.k, Integral) or self.k < 1:
            raise SpecificationError(f"hcm.Nearest takes a whole number above 0, not {self.k!r}.")


@dataclass(frozen=True)
class DistanceBand(Record):
    """All others within `radius`, weighted equally.

    Distances are in the unit of the coordinates, or in km for longitude and latitude.
    """

    radius: float

    def __post_init__(self) -> None:
        _check_positive(self, radius=self.radius)


@dataclass(frozen=True)
class DistanceDecay(Record):
    """Weights that fall with the distance d, as ``d ** -power``.

    Parameters
    ----------
    power : float
    exponential : bool
        Use ``exp(-(d / scale) ** power)`` instead.
    scale : float
    cutoff : float, optional
        Others beyond it get no weight, which makes the weights sparse.
    min_distance : float, optional
        Units that are closer count as this far apart. By default, units at one point are as far
        apart as the closest two that are not.
    """

    power: float = 1.0
    _: KW_ONLY
    exponential: bool = False
    scale: float = 1.0
    cutoff: float | None = None
    min_distance: float | None = None

    def __post_init__(self) -> None:
        optional = {"cutoff": self.cutoff, "min_distance": self.min_distance}
        given = {name: x for name, x in optional.items() if x is not None}
        _check_positive(self, power=self.power, scale=self.scale, **given)
        check_option("exponential", self.exponential, [False, True])
        if self.scale != 1 and not self.exponential:
            raise SpecificationError(
                "scale= of hcm.DistanceDecay does nothing to a power of the distance, since each "
                "unit's weights are made to sum to 1. Leave it out, or add exponential=True."
            )


@dataclass(frozen=True)
class SameZone(Record):
    """All others with the same value in `column`, weighted equally."""

    column: str

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecificationError("hcm.SameZone takes the name of a column.")


Rule = Nearest | DistanceBand | DistanceDecay | SameZone


@dataclass(frozen=True)
class SpatialSpec:
    """The arguments that `hcm_pymc.SpatialGOR` has of its own."""

    weights: Any = None
    coordinates: Any = None
    skew: Any = None
    pairs: Any = None
    godambe: str = "simulation"

    def __post_init__(self) -> None:
        if self.skew is False:
            object.__setattr__(self, "skew", None)
        check_option("skew", self.skew, [None, "independent", "shared"])
        check_option("godambe", self.godambe, ["simulation", "windows"])
        self._check_coordinates()
        if isinstance(self.pairs, Integral):
            raise SpecificationError(
                f"pairs={self.pairs} could be a count or a distance. Write "
                f"hcm.Nearest({self.pairs}) or hcm.DistanceBand({self.pairs})."
            )
        if isinstance(self.pairs, Real):
            object.__setattr__(self, "pairs", DistanceBand(float(self.pairs)))
        for argument, rule in (("spatial_weights", self.weights), ("pairs", self.pairs)):
            if isinstance(rule, Nearest | DistanceBand | DistanceDecay) and not self.coordinates:
                raise SpecificationError(
                    f"{argument}=hcm.{type(rule).__name__}(...) needs distances. Add "
                    'coordinates=["x", "y"] or coordinates={"longitude": "lon", "latitude": "lat"}.'
                )

    def _check_coordinates(self) -> None:
        if (given := self.coordinates) is None:
            return
        is_named = isinstance(given, Mapping)
        names = list(given.values() if is_named else given) if hasattr(given, "__len__") else []
        is_right = set(given) == {LONGITUDE, LATITUDE} if is_named else len(names) > 0
        is_table = isinstance(given, str) or getattr(given, "ndim", 1) != 1
        if is_table or not is_right or not all(isinstance(name, str) for name in names):
            what = show(given) if isinstance(given, str | Mapping) else f"a {type(given).__name__}"
            raise SpecificationError(
                'coordinates= takes names of columns, as ["x", "y"] or {"longitude": "lon", '
                f'"latitude": "lat"}}, not {what}.'
            )
        object.__setattr__(self, "coordinates", dict(given) if is_named else tuple(names))

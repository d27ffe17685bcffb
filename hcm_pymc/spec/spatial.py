"""The rules that say which units are neighbours, and the spatial part of a model's description.

A unit is one row of a spatial model's table, such as a household. `SpatialGOR` takes a rule in
``spatial_weights=``, where each unit's weights are then scaled to sum to 1, and in ``pairs=``,
where it picks the pairs of the composite likelihood. `hcm_pymc.design.space` applies the rules.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real

from hcm_pymc.errors import SpecificationError, check_option, show
from hcm_pymc.spec.records import Record, set_fields

LONGITUDE, LATITUDE = "longitude", "latitude"


def _check_positive(rule: object, **values: object) -> None:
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
    """Take each unit's nearest other units as its neighbours, with equal weights.

    Parameters
    ----------
    k : int, default 10
        The number of neighbours. Units that are tied for the last place share its weight.

    Examples
    --------
    >>> Nearest(6)
    Nearest(k=6)
    """

    k: int = 10

    def __post_init__(self) -> None:
        if isinstance(self.k, bool) or not isinstance(self.k, Integral) or self.k < 1:
            raise SpecificationError(f"hcm.Nearest takes a whole number above 0, not {self.k!r}.")


@dataclass(frozen=True)
class DistanceBand(Record):
    """Take all other units within a distance as neighbours, with equal weights.

    Parameters
    ----------
    radius : float
        The greatest distance, in the unit of the coordinates, or in km for longitude and latitude.

    Examples
    --------
    >>> DistanceBand(2.5)
    DistanceBand(radius=2.5)
    """

    radius: float

    def __post_init__(self) -> None:
        _check_positive(self, radius=self.radius)


@dataclass(frozen=True)
class DistanceDecay(Record):
    """Give other units weights that fall with their distance d, as ``d ** -power``.

    Distances are in the unit of the coordinates, or in km for longitude and latitude.

    Parameters
    ----------
    power : float, default 1
        How quickly the weights fall. 1 gives inverse distances, and 2 their squares.
    exponential : bool, default False
        Whether the weights are ``exp(-(d / scale) ** power)`` instead.
    scale : float, default 1
        The distance at which an exponential weight has fallen to 1/e. It needs `exponential`.
    cutoff : float, optional
        Units beyond this distance get no weight, which makes the weights sparse.
    min_distance : float, optional
        Units that are closer count as this far apart. By default, unless the decay is exponential,
        units at one point are as far apart as the closest two distinct points, with a warning.

    Examples
    --------
    >>> inverse_square = DistanceDecay(2, cutoff=10)
    >>> exponential = DistanceDecay(exponential=True, scale=3)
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
    """Take all other units in the same zone as neighbours, with equal weights.

    Parameters
    ----------
    column : str
        The column that names each unit's zone. No coordinates are needed.

    Examples
    --------
    >>> SameZone("postcode")
    SameZone(column='postcode')
    """

    column: str

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecificationError("hcm.SameZone takes the name of a column.")


Rule = Nearest | DistanceBand | DistanceDecay | SameZone


@dataclass(frozen=True)
class SpatialSpec:
    """The arguments of `hcm_pymc.SpatialGOR` that no other builder has.

    Attributes
    ----------
    weights : Rule, matrix or None
        The argument ``spatial_weights=``: a rule, a NumPy or SciPy matrix, a DataFrame or libpysal
        weights. None makes the units independent.
    coordinates : tuple, dict or None
        The columns of planar coordinates, or a dict with those of "longitude" and "latitude".
    skew : {None, "independent", "shared"}
        The form of the skew-normal errors, or None for normal ones.
    pairs : Rule, matrix, array or None
        The pairs of the composite likelihood. A float is stored as a `DistanceBand`.
    godambe : {"simulation", "windows"}
        How the variance of the composite score is measured.
    """

    weights: object = None
    coordinates: Sequence[str] | Mapping[str, str] | None = None
    skew: str | None = None
    pairs: object = None
    godambe: str = "simulation"

    def __post_init__(self) -> None:
        given_skew: object = self.skew
        if given_skew is False:
            set_fields(self, skew=None)
        check_option("skew", self.skew, [None, "independent", "shared"])
        check_option("godambe", self.godambe, ["simulation", "windows"])
        self._check_coordinates()
        if isinstance(self.pairs, Integral):
            raise SpecificationError(
                f"pairs={self.pairs} could be a count or a distance. Write "
                f"hcm.Nearest({self.pairs}) or hcm.DistanceBand({self.pairs})."
            )
        if isinstance(self.pairs, Real):
            set_fields(self, pairs=DistanceBand(float(self.pairs)))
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
        columns = given.values() if isinstance(given, Mapping) else given
        names = list(columns) if hasattr(given, "__len__") else []
        is_right = set(given) == {LONGITUDE, LATITUDE} if is_named else len(names) > 0
        is_table = isinstance(given, str) or getattr(given, "ndim", 1) != 1
        if is_table or not is_right or not all(isinstance(name, str) for name in names):
            what = show(given) if isinstance(given, str | Mapping) else f"a {type(given).__name__}"
            raise SpecificationError(
                'coordinates= takes names of columns, as ["x", "y"] or {"longitude": "lon", '
                f'"latitude": "lat"}}, not {what}.'
            )
        stored = dict(given) if isinstance(given, Mapping) else tuple(names)
        set_fields(self, coordinates=stored)

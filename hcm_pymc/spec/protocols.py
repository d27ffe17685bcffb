"""How the members of a latent class decide."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hcm_pymc.errors import SpecificationError, check_option, listing
from hcm_pymc.spec.outcomes import Record, as_tuple


def names_of(argument: str, given: Any) -> tuple[str, ...]:
    """Read one name or a list of them."""
    names = () if given is None else as_tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f'{argument} takes names, as in ["time"], not {given!r}.')
    return names


@dataclass(frozen=True)
class Protocol(Record):
    """A rule of decision."""


@dataclass(frozen=True, kw_only=True)
class Utility(Protocol):
    """Take the alternative of the highest utility, or answer by the outcome's own formula.

    Parameters
    ----------
    alternatives : list, optional
        The only ones that the class considers.
    ignore : list of str
        Attributes or terms that it pays no attention to, with their interactions.
    scale : bool
        Whether its utilities have a factor of their own, whose log is ``class_scale[name]``.

    Examples
    --------
    >>> thrifty = Utility(ignore=["time"], alternatives=["bus", "walk"])
    """

    alternatives: Sequence[Any] | None = None
    ignore: Sequence[str] = ()
    scale: bool = False

    def __post_init__(self) -> None:
        self._set(ignore=tuple(sorted(names_of("ignore=", self.ignore))))
        check_option("scale", self.scale, [True, False])
        if self.alternatives is not None:
            self._set(alternatives=as_tuple(self.alternatives))
            if not self.alternatives:
                raise SpecificationError("Utility(alternatives=[]) leaves nothing. Name some.")


@dataclass(frozen=True)
class Captive(Protocol):
    """Always take one alternative.

    Examples
    --------
    >>> drivers = Captive("car")
    """

    alternative: Any

    def __post_init__(self) -> None:
        if isinstance(self.alternative, list | tuple | set):
            raise SpecificationError(
                "Captive takes one alternative. For several, use Utility(alternatives=[...])."
            )


@dataclass(frozen=True)
class Inertia(Protocol):
    """Keep to the alternative that a column names, by its code or its name.

    Examples
    --------
    >>> creatures_of_habit = Inertia("usual_mode")
    """

    column: str

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecificationError(f"Inertia takes the name of a column, not {self.column!r}.")


@dataclass(frozen=True)
class Lexicographic(Protocol):
    """Take the alternative that is lowest in an attribute. Later ones break ties, and then chance.

    Parameters
    ----------
    attributes : str or list of str
    highest : list of str
        Those of them in which more is better.

    Examples
    --------
    >>> rule = Lexicographic(["cost", "comfort"], highest="comfort")
    """

    attributes: str | Sequence[str]
    _: KW_ONLY
    highest: Sequence[str] = ()

    def __post_init__(self) -> None:
        attributes = names_of("Lexicographic", self.attributes)
        self._set(attributes=attributes, highest=names_of("highest=", self.highest))
        if not attributes or not set(self.highest) <= set(attributes):
            raise SpecificationError(
                "Lexicographic needs an attribute, and highest= must be among its attributes "
                f'({listing(attributes)}), as in Lexicographic("comfort", highest="comfort").'
            )


@dataclass(frozen=True)
class Uniform(Protocol):
    """Take any available alternative, each as likely.

    Examples
    --------
    >>> inattentive = Uniform()
    """

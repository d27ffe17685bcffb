"""The decision protocols, which say how the members of a latent class choose.

`LatentClass` takes them in ``classes=``, as a dict of class name -> protocol. Any outcome can have
`Utility()`, with or without ``ignore=``. A `Choice` or a `Ranking` can have all else here. A
`Binary` or an `Ordinal` can have a scale, `Captive`, `Inertia` and `Uniform`, with its levels in
place of alternatives.
"""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass

from hcm_pymc.errors import SpecificationError, check_option, listing, suggest
from hcm_pymc.spec.records import Record, as_tuple, described, is_label, read_labels, set_fields


def names_of(argument: str, given: object) -> tuple[str, ...]:
    """Read None, one name or a list of names as a tuple. `argument` starts the error."""
    names = () if given is None else as_tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise SpecificationError(f'{argument} takes names, as in ["time"], not {described(given)}.')
    return names


@dataclass(frozen=True)
class Protocol(Record):
    """The base of the rules by which a latent class decides."""


@dataclass(frozen=True, kw_only=True)
class Utility(Protocol):
    """Take the alternative of the highest utility, or answer by the outcome's own formula.

    Parameters
    ----------
    alternatives : list, optional
        The only alternatives that the class considers, by name or code. By default, all.
    ignore : str or list of str, optional
        Attributes or terms that the class pays no attention to. Their interactions go too.
    scale : bool, default False
        Whether the class multiplies its utilities by a factor of its own, whose log is the
        parameter ``class_scale[name]``. In a binary or ordinal outcome, the factor divides the sd
        of the error.

    Examples
    --------
    >>> thrifty = Utility(ignore=["time"], alternatives=["bus", "walk"])
    """

    alternatives: Sequence[Hashable] | None = None
    ignore: Sequence[str] = ()
    scale: bool = False

    def __post_init__(self) -> None:
        set_fields(self, ignore=tuple(sorted(names_of("ignore=", self.ignore))))
        check_option("scale", self.scale, [True, False])
        if self.alternatives is not None:
            set_fields(self, alternatives=read_labels("alternatives=", self.alternatives))
            if not self.alternatives:
                raise SpecificationError("Utility(alternatives=[]) leaves nothing. Name some.")


@dataclass(frozen=True)
class Captive(Protocol):
    """Always take one alternative, or always give one answer to a binary or ordinal outcome.

    A person who lacks that alternative in one of their tasks cannot be in the class (under
    ``panel="independent"``, just for that task).

    Parameters
    ----------
    alternative : str or number
        The name or the code of the alternative, or the level.

    Examples
    --------
    >>> drivers = Captive("car")
    """

    alternative: Hashable

    def __post_init__(self) -> None:
        if isinstance(self.alternative, tuple) or not is_label(self.alternative):
            raise SpecificationError(
                "Captive takes one alternative. For several, use Utility(alternatives=[...])."
            )


@dataclass(frozen=True)
class Inertia(Protocol):
    """Keep to an earlier or usual choice.

    Parameters
    ----------
    column : str
        The column that gives that alternative for each task, by its name or its code; for a binary
        or ordinal outcome, that level. It cannot be a response that the classes explain.

    Examples
    --------
    >>> creatures_of_habit = Inertia("usual_mode")
    """

    column: str

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecificationError(
                f"Inertia takes the name of a column, not {described(self.column)}."
            )


@dataclass(frozen=True)
class Lexicographic(Protocol):
    """Take the alternative that is best in one attribute, whatever the others are.

    Parameters
    ----------
    attributes : str or list of str
        Numeric attributes, the most important first. Each later one breaks the ties that are left,
        and chance breaks the last ties.
    highest : str or list of str, optional
        The attributes in which more is better. In the others, the lowest value is best.

    Examples
    --------
    >>> rule = Lexicographic(["cost", "comfort"], highest="comfort")
    """

    attributes: str | Sequence[str]
    _: KW_ONLY
    highest: Sequence[str] = ()

    def __post_init__(self) -> None:
        attributes = names_of("Lexicographic", self.attributes)
        set_fields(self, attributes=attributes, highest=names_of("highest=", self.highest))
        unknown = [name for name in self.highest if name not in attributes]
        if not attributes or unknown:
            raise SpecificationError(
                "Lexicographic needs an attribute, and highest= must be among its attributes "
                f'({listing(attributes)}), as in Lexicographic("comfort", highest="comfort").'
                + (f" {suggest(unknown[0], attributes)}" if attributes else "")
            )


@dataclass(frozen=True)
class Uniform(Protocol):
    """Take any available alternative, or give any level, each with the same probability.

    Examples
    --------
    >>> inattentive = Uniform()
    """

"""What a saved fit keeps of a function in ``terms=``: all that is known of it but its code."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hcm_pymc.spec.variables import Variable


@dataclass(frozen=True)
class TermRecord:
    """The data that a function reads, and the parameters that it makes.

    Attributes
    ----------
    name : str
    reads : mapping
        Each column or attribute that it reads -> what it makes of numbers there: "number",
        "position" if it indexes by them, or "level" if it uses the column as a dimension.
    records : tuple of Variable
        Its random variables.
    copies : mapping
        The name of a latent class -> the copy that is in that class's membership.
    """

    name: str
    reads: Mapping[str, str]
    records: tuple[Variable, ...] = ()
    copies: Mapping[str, "TermRecord"] = field(default_factory=dict)

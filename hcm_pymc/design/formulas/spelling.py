"""Match the name of a term or a parameter, whatever spaces the analyst has put in it.

A formula's ``boxcox(time,power)`` is labelled ``boxcox(time, power)``, and either may name it.
"""

import re
from collections.abc import Collection

# Spaces between two words, as in the level "New York", belong to the name.
_OPTIONAL_SPACES = re.compile(r"(?<![\w\s])\s+|\s+(?![\w\s])")


def respelled(name: str, valid: Collection[str]) -> str:
    """Give the one valid name that differs from `name` only in its spaces, or else `name`.

    >>> respelled("I(cost*income)", ["time", "I(cost * income)"])
    'I(cost * income)'
    """
    if not isinstance(name, str) or name in valid:
        return name
    compact = _OPTIONAL_SPACES.sub("", name)
    alike = {x for x in valid if _OPTIONAL_SPACES.sub("", x) == compact}
    return alike.pop() if len(alike) == 1 else name

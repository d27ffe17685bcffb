"""Two searches of a graph that is given as a mapping from each node to those it links to.

They answer such questions as which latent variables an outcome depends on, through any chain of
others, and which errors form a group through their correlations.
"""

from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


def reachable(names: Iterable[T], links: Mapping[T, Iterable[T]]) -> list[T]:
    """List `names`, and then all that their links lead to, directly or not, nearest first."""
    found = list(dict.fromkeys(names))
    for name in found:
        found += [other for other in dict.fromkeys(links[name]) if other not in found]
    return found


def components(links: Mapping[T, Iterable[T]]) -> list[list[T]]:
    """Give the connected components of a graph whose links all run both ways.

    Each starts with its name that comes first in `links`, and they are in the order of those names.
    """
    groups: list[list[T]] = []
    for name in links:
        if not any(name in group for group in groups):
            groups.append(reachable([name], links))
    return groups

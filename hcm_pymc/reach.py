"""Follow links between names."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


def reachable(names: Iterable[T], links: Mapping[T, Iterable[T]]) -> list[T]:
    """Add to some names all that their links lead to, directly or not."""
    found = list(dict.fromkeys(names))
    for name in found:
        found += [other for other in dict.fromkeys(links[name]) if other not in found]
    return found


def components(links: Mapping[T, Iterable[T]]) -> list[list[T]]:
    """Group the names, given links that run both ways. Each group starts with its first name."""
    groups: list[list[T]] = []
    for name in links:
        if not any(name in group for group in groups):
            groups.append(reachable([name], links))
    return groups

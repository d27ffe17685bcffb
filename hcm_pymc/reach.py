"""Follow links between names."""

from collections.abc import Iterable, Mapping


def reachable(names: Iterable[str], links: Mapping[str, Iterable[str]]) -> list[str]:
    """Add to some names all that their links lead to, directly or not."""
    found = list(dict.fromkeys(names))
    for name in found:
        found += [other for other in dict.fromkeys(links[name]) if other not in found]
    return found


def components(links: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """Group the names, given links that run both ways. Each group starts with its first name."""
    groups: list[list[str]] = []
    for name in links:
        if not any(name in group for group in groups):
            groups.append(reachable([name], links))
    return groups

"""What the benchmarks share: a stopwatch, and Markdown tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def best_time(function: Callable[[], Any], seconds: float = 1.0) -> float:
    """Give the shortest time of calls repeated for about so long, after one to warm up."""
    function()
    best, end = float("inf"), time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        function()
        best = min(best, time.perf_counter() - start)
    return best


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()

"""What the benchmarks share: a stopwatch, and Markdown tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_TURN = 0.05


def best_times(functions: Sequence[Callable[[], Any]], seconds: float = 1.0) -> list[float]:
    """Give each function's shortest time. They take turns, so that all meet the same noise."""
    for function in functions:
        function()
    best, end = [float("inf")] * len(functions), time.perf_counter() + seconds
    while time.perf_counter() < end:
        for k, function in enumerate(functions):
            turn_end = time.perf_counter() + _TURN
            while (start := time.perf_counter()) < turn_end:
                function()
                best[k] = min(best[k], time.perf_counter() - start)
    return best


def on_threads(count: int, function: Callable[[], Any]) -> Callable[[], Any]:
    """Make a function run the library's kernels on so many threads."""
    from hcm_pymc.kernels.threads import use_threads

    def call() -> Any:
        with use_threads(count):
            return function()

    return call


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()

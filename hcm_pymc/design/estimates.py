"""Say at which values of their parameters the terms of formulas must be finite.

For a model's own data, those are the starting values. For the data that a fit predicts on, they are
its estimates: a free fare has a Box-Cox transform if the estimated power is positive, whatever its
start. Fits share their model's formulas, so a fit says what it estimated for the time of one call.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from hcm_pymc.design.formulas.formula import Formula

_CURRENT: ContextVar[tuple[list[Formula], Mapping[str, float]]] = ContextVar("estimates")


@contextmanager
def at_estimates(formulas: Iterable[Formula], estimates: Mapping[str, float]) -> Iterator[None]:
    """Have some formulas checked at the `estimates`, by label, in this thread and this block."""
    token = _CURRENT.set((list(formulas), estimates))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def estimates_of(formula: Formula) -> Mapping[str, float] | None:
    """Give the estimates at which a formula is to be checked, or None for its starting values."""
    formulas, estimates = _CURRENT.get(([], {}))
    # The copy of a formula that covers new levels of a group shares this dict with it.
    return estimates if any(x.parameters is formula.parameters for x in formulas) else None

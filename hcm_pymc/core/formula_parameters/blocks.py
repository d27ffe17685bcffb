"""Make the blocks of the parameters of formulas, and measure other parameters given them.

The coefficient of ``boxcox(minutes, power)`` must be ten times as large at a power of 0.5 as at 1,
to have the same effect. So it gets a gain (see `Parameter`), which is the inverse of its column's
size relative to that at the start. Its default prior is then one on its effect, whatever the power,
and the search and the samplers meet no curved ridge between the two.
"""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.formula_parameters.pieces import Piece, pieces_of
from hcm_pymc.core.formula_parameters.sizes import Sizes
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.autodiff import Scalar, exp
from hcm_pymc.core.parameters.blocks import (
    FORMULA_ROLE,
    PRIOR_WIDTH,
    Block,
    Derived,
    Parameter,
    Polynomial,
    Values,
)
from hcm_pymc.core.parameters.coefficients import column_moments
from hcm_pymc.core.parameters.index_priors import among
from hcm_pymc.design.design import Design
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.spec.model import ModelSpec
from hcm_pymc.spec.prior import Prior


class FormulaParameters:
    """The names of ``parameters=`` that a model uses. Without classes, membership does not count.

    Attributes
    ----------
    labels : list of str
        Those names.
    """

    def __init__(
        self,
        spec: ModelSpec,
        design: Design,
        outcomes: Sequence[OutcomeModel],
        sizes: Mapping[str, float],
    ) -> None:
        criteria = design.class_units.criteria if design.class_units and spec.classes else ()
        outcomes, self._starts = [*outcomes, *map(outcome_model, criteria)], spec.options.starts
        self._pieces = list(pieces_of(design.latents, outcomes, sizes))
        # A slope in an exponent multiplies a latent, whose sd is about 1 or its entry of `sizes`.
        self._of_exponents = {
            label: 1 / (PRIOR_WIDTH * (size or 1.0) * sizes.get(term.latents[0], 1.0))
            for _, x in (pair for outcome in outcomes for pair in outcome.exponents)
            for label, term, size in zip(
                x.labels, x.index.terms, column_moments(x.index)[1], strict=True
            )
            if label
        }
        used = {*self._of_exponents, *(label for x in self._pieces for label in x.labels)}
        self.labels = [x for x in self._starts if x in used]
        # The log of each gain is a linear function of the curved parameters.
        self._log_gains: dict[str, Polynomial] = {}
        with np.errstate(all="ignore"):
            self._sizes = Sizes(self._pieces, self._starts, spec.options.fixed or ())
            for piece in self._pieces:
                for multiplier, labels in self._multiplied(piece):
                    if growth := self._sizes.growth(piece, multiplier):
                        level = sum(slope * self._starts[x] for x, slope in growth.items())
                        log_gain: Polynomial = [(-slope, (x,)) for x, slope in growth.items()]
                        for label in labels:
                            self._log_gains.setdefault(label, [*log_gain, (level, ())])

    @property
    def curved(self) -> list[str]:
        """The free parameters in which some term is not a straight line, such as a power."""
        return self._sizes.curved

    @cached_property
    def knots(self) -> list[str]:
        """Those of them that move a corner, as in "np.maximum(x - knot, 0)"."""
        return [x for x in self.curved if any(x in piece.knots for piece in self._pieces)]

    def are_finite(self, values: Mapping[str, float]) -> bool:
        """Tell whether every term is a finite number in every row, at some values by label."""
        curved = (x for x in self._pieces if not set(self.curved).isdisjoint(x.labels))
        with np.errstate(all="ignore"):
            return all(np.isfinite(x.at(values)).all() for x in curved)

    def _multiplied(self, piece: Piece) -> list[tuple[str | None, tuple[str, ...]]]:
        """List a piece's columns, as `Sizes.growth` takes them, and what multiplies each."""
        if piece.coefficients:
            return [(None, piece.coefficients)]
        return [(x, (x,)) for x in self._sizes.multipliers if x in piece.labels]

    def blocks(self) -> list[Block]:
        """Make a block for each parameter, the curved ones first.

        A linear one has its prior around 0, as a coefficient has, and any other around its start.
        The sd is at least the distance between the two.
        """
        found, linear = [], dict[str, set[str]]()  # the linear parameters of each outcome
        for piece in self._pieces:
            own = linear.setdefault(piece.outcome.name if piece.outcome else "", set())
            own |= set(piece.labels) - set(self._sizes.curved)
        for name in sorted(self.labels, key=lambda x: x in self._log_gains):
            start, is_curved = self._starts[name], name in self._sizes.curved
            unit = self._sizes.units.get(name) or self._of_exponents.get(name, 1.0)
            prior = Prior("Normal", mu=0, sigma=max(PRIOR_WIDTH * unit, abs(start)))
            p = Parameter(name, FORMULA_ROLE, prior, scale=unit, start=start)
            p = among(p, [sorted(own) for own in linear.values() if name in own])
            if is_curved and start:
                p = replace(p, centre=[(start, ())], start=0.0, described=f"{{}} above {start:.4g}")
            found.append(Block(name, None, [self._with_gain(p)]))
        return found

    def rescale(self, blocks: Iterable[Block], latent_means: Mapping[str, Derived]) -> None:
        """Give coefficients their gains, and let the constants' priors follow the pieces."""
        if not self._pieces:
            return
        blocks = list(blocks)
        labels = {label for block in blocks for label in block.labels}
        shifts: dict[str, Polynomial] = {}
        spreads: dict[str, float] = {}
        units = self._sizes.units | {p.label: p.scale for x in blocks for p in x.parameters}
        for piece in (x for x in self._pieces if not x.latents):  # a latent's mean is near 0
            outcome = piece.outcome
            if outcome and labels.intersection([*outcome.coefficients, *outcome.cut_labels]):
                with np.errstate(all="ignore"):
                    self._follow(piece, outcome, latent_means, units, shifts, spreads)
        for block in blocks:
            for k, p in enumerate(block.parameters):
                centre = [(x, self._at_starts(y)) for x, y in p.centre + shifts.get(p.label, [])]
                if p.label in spreads and p.prior.family == "Normal":
                    mu, sigma = p.prior.arguments.values()
                    assert isinstance(sigma, float)
                    sigma = math.hypot(sigma, spreads[p.label])
                    p = replace(p, prior=Prior("Normal", mu=mu, sigma=sigma))
                block.parameters[k] = self._with_gain(replace(p, centre=centre))

    def _follow(
        self,
        piece: Piece,
        outcome: OutcomeModel,
        latent_means: Mapping[str, Derived],
        units: Mapping[str, float],
        shifts: dict[str, Polynomial],
        spreads: dict[str, float],
    ) -> None:
        """Add to `shifts` how an offset moves the centre of each constant, as a term would.

        A curved parameter moves it too, in a way that no polynomial follows. `spreads` gets the
        size of that, by which the constant's prior is widened.
        """
        if outcome.equation.cost is not None:  # the constants are in money
            return
        # Each column has the factors that multiply it, or else the typical size of those.
        columns: list[tuple[Array, tuple[str, ...] | float]] = []
        if not piece.coefficients:
            slopes = piece.slopes(self._sizes.at_zero)
            columns += [(slopes[x], (x,)) for x in self._sizes.multipliers if x in slopes]
            columns += [(piece.at(self._sizes.at_zero), ())]
        for multiplier, (label, *_) in self._multiplied(piece):
            columns += [(x, units.get(label, 0.0)) for x in self._sizes.drifts(piece, multiplier)]
        columns = [(x, factors) for x, factors in columns if x.any() and np.isfinite(x).all()]
        index = outcome.index
        for k, (column, _) in enumerate(columns):
            index = index.with_term(Term(f"({k})"), column)
        wider = outcome.with_equation(replace(outcome.equation, index=index))
        meaning = dict(zip(reversed(wider.coefficients), reversed(columns), strict=False))
        for p in (p for block in wider.blocks(latent_means) if columns for p in block.parameters):
            for weight, (own, *_) in ((x, y) for x, y in p.centre if len(y) == 1):
                if isinstance(own, str) and own in meaning:
                    if isinstance(factors := meaning[own][1], tuple):
                        shifts.setdefault(p.label, []).append((weight, factors))
                    else:
                        spreads[p.label] = max(spreads.get(p.label, 0.0), abs(weight) * factors)

    def _with_gain(self, p: Parameter) -> Parameter:
        """Measure a coefficient in its gain, or move the log of one by the log of that."""
        if (log_gain := self._log_gains.get(p.label)) is None:
            return p
        if p.role == "log coefficient":
            return replace(p, centre=p.centre + log_gain)
        read = [*_labels_in(log_gain), *(p.gain.labels if p.gain else ())]
        described = f"{p.described}, at the starting {' and '.join(_labels_in(log_gain))}"
        gain = Derived(partial(_gain, log_gain, p.gain), read)
        return replace(p, gain=gain, described=described)

    def _at_starts(self, factors: tuple[str | Derived, ...]) -> tuple[str | Derived, ...]:
        """Divide the coefficients in a centre by their gains, as its means are at the starts."""
        found: list[str | Derived] = []
        for x in factors:
            read = [x] if isinstance(x, str) else list(x.labels)
            if gains := {k: self._log_gains[k] for k in read if k in self._log_gains}:
                read += [label for log_gain in gains.values() for label in _labels_in(log_gain)]
                x = Derived(partial(_without_gains, x, gains), read)
            found.append(x)
        return tuple(found)


def _labels_in(linear: Polynomial) -> list[str]:
    return [str(x) for _, factors in linear for x in factors]


def _gain(log_gain: Polynomial, other: Derived | None, values: Values) -> Scalar:
    gain = exp(sum(weight * values[str(x[0])] if x else weight for weight, x in log_gain))
    return gain if other is None else gain * other.of(values)


def _without_gains(
    factor: str | Derived, log_gains: Mapping[str, Polynomial], values: Values
) -> Scalar:
    divided = {label: values[label] / _gain(x, None, values) for label, x in log_gains.items()}
    if isinstance(factor, str):
        return divided[factor]
    return factor.of(ChainMap(divided, values))  # type: ignore[arg-type]

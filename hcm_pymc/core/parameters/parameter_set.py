"""All the parameters of a model, with what the analyst fixed, tied and gave priors."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.core.parameters.blocks import Block, Parameter
from hcm_pymc.spec.model import Options
from hcm_pymc.spec.prior import Prior

# The curvature at the mode takes a gradient for each, and the scores a column.
MOST_PARAMETERS = 2_000


class Parameters:
    """The labels in order. Each is fixed, free, or follows a free one that it is tied to.

    `aliases` gives further names by which outcomes know parameters, or numbers; None is 0.
    """

    def __init__(
        self,
        blocks: Iterable[Block],
        options: Options,
        aliases: Mapping[str, str | float | None] | None = None,
    ) -> None:
        self._aliases = {k: x for k, x in (aliases or {}).items() if isinstance(x, str)}
        self._numbers = {k: x or 0.0 for k, x in (aliases or {}).items() if k not in self._aliases}
        self.blocks = [block for block in blocks if block.labels]
        self.by_label = {p.label: p for block in self.blocks for p in block.parameters}
        self.labels = list(self.by_label)
        if len(self.labels) > MOST_PARAMETERS:
            largest = max(self.blocks, key=lambda block: len(block.labels))
            raise SpecificationError(
                f"The model has {len(self.labels):,} parameters, {len(largest.labels):,} in "
                f"{show(largest.variable)}, and the limit is {MOST_PARAMETERS:,}. Merge the levels "
                "of a factor, or use fewer interactions or classes."
            )
        self.position = {label: k for k, label in enumerate(self.labels)}
        if len(self.labels) < sum(len(block.labels) for block in self.blocks):
            every = [label for block in self.blocks for label in block.labels]
            raise SpecificationError(
                f"Two parameters would have the label {show(max(every, key=every.count))}. "
                "Rename the column or the outcome."
            )
        placed = [block.labels[k] for block in self.blocks for k in block.order]
        self.group = self._tie(options.tied, placed)
        fixed = {k: number("fixed", k, v) for k, v in self._expand("fixed", options.fixed).items()}
        self.fixed: dict[str, float] = self._share("fixed", fixed)
        self.priors: dict[str, Prior] = self._share(
            "priors", self._expand("priors", options.priors)
        )
        if both := [label for label in options.priors or () if label in self.fixed]:
            raise SpecificationError(f"{listing(both)} is fixed and has a prior. Keep one of them.")
        self.free = [x for x in placed if x not in self.fixed and self.group[x][0] == x]
        # The sds of tastes that may change sign, along with the tastes' skews and correlations.
        self.signless = {p.label for p in self if p.role == "taste sd"}
        for p in (p for p in self if self.fixed.get(p.label) or len(self.group[p.label]) > 1):
            self.signless -= set(p.latents)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.by_label.values())

    def named(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Add the aliases of some values."""
        aliased = {name: values[x] for name, x in self._aliases.items() if x in values}
        return {**values, **self._numbers, **aliased}

    def values(self, point: Array) -> dict[str, Any]:
        """Name a vector in label order, aliases included."""
        return self.named(dict(zip(self.labels, point, strict=True)))

    def with_numbers(self, numbers: Mapping[str, float]) -> "Parameters":
        """Copy them, with further names for numbers."""
        other = copy.copy(self)
        other._numbers = {**self._numbers, **numbers}
        return other

    def public(self, values: Mapping[str, float]) -> dict[str, float]:
        """Put values under their labels, in the place of aliases."""
        return {self._aliases.get(name, name): value for name, value in values.items()}

    def check(self, argument: str, label: Any) -> None:
        """Refuse a label that the model does not have."""
        if label not in self.position:
            raise SpecificationError(
                f"{argument} names {show(label)}, which is no parameter of the model. "
                f"{suggest(label, self.labels)} model.parameters lists them all."
            )

    def _expand(self, argument: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
        """Let a variable's name stand for all its labels, unless they are named themselves."""
        variables = {block.variable: block.labels for block in self.blocks}
        variables |= {k: x for block in self.blocks for k, x in block.families.items()}
        whole: dict[str, Any] = {}
        single: dict[str, Any] = {}
        for key, value in (given or {}).items():
            if key in variables:
                whole |= dict.fromkeys(variables[key], value)
            else:
                self.check(argument, key)
                single[key] = value
        return whole | single

    def _tie(self, tied: Iterable[Iterable[str]], placed: list[str]) -> dict[str, list[str]]:
        """Give each label its group, whose leader is the first to be placed."""
        group = {label: [label] for label in placed}
        for labels in tied:
            for label in labels:
                self.check("tied", label)
            merged = sorted({x for label in labels for x in group[label]}, key=placed.index)
            group |= dict.fromkeys(merged, merged)
        return group

    def _share(self, argument: str, given: Mapping[str, Any]) -> dict[str, Any]:
        """Extend what is said of a label to those tied to it."""
        shared: dict[str, Any] = {}
        for label, value in given.items():
            for other in self.group[label]:
                if shared.setdefault(other, value) != value:
                    raise SpecificationError(
                        f"{listing(self.group[label])} are tied, but {argument} gives them both "
                        f"{shared[other]} and {value}. Give them the same, or name just one."
                    )
        return shared

    def read(self, argument: str, given: Any) -> dict[str, float]:
        """Check values by label, and add those that follow from `fixed` and `tied`."""
        if not hasattr(given, "items"):
            raise SpecificationError(
                f"{argument} takes a dict or Series by label, not a {type(given).__name__}."
            )
        values = dict(self.fixed)
        for label, value in given.items():
            self.check(argument, label)
            value = number(argument, label, value)
            if not math.isclose(values.get(label, value), value, rel_tol=1e-9):
                reason = "fixed at" if label in self.fixed else "tied to a parameter that is"
                raise SpecificationError(
                    f"{argument} gives {show(label)} as {value:g}, but it is {reason} "
                    f"{values[label]:g}. Leave it out, or make them agree."
                )
            values = dict.fromkeys(self.group[label], value) | values
        return values

    def vector(self, values: Mapping[str, float]) -> Array:
        """Put values in the order of the labels."""
        if absent := [label for label in self.free if label not in values]:
            raise SpecificationError(
                f"There is no value for {listing(absent)}. Give one for every free parameter."
            )
        return np.array([values[label] for label in self.labels], dtype=float)

    def free_to_all(self) -> sparse.csr_array:
        """Give the 0/1 matrix (labels, free labels) of which follows which."""
        pairs = [
            (self.position[x], k) for k, free in enumerate(self.free) for x in self.group[free]
        ]
        where = np.array(pairs, dtype=int).reshape(-1, 2).T
        shape = (len(self.labels), len(self.free))
        return sparse.csr_array((np.ones(len(pairs)), tuple(where)), shape=shape)

    def table(self) -> pd.DataFrame:
        """Describe each parameter."""
        rows = []
        for p in self:
            leader = self.group[p.label][0]
            if p.label in self.fixed:
                prior, status = "", f"fixed at {self.fixed[p.label]:g}"
            elif leader != p.label:
                prior, status = "", f"tied to {leader}"
            else:
                prior, status = str(self.priors.get(p.label, p.described.format(p.prior))), "free"
            rows.append((p.role, prior, status, status == "free"))
        index = pd.Index(self.labels, name="label")
        return pd.DataFrame(rows, index=index, columns=["role", "prior", "status", "free"])


def number(argument: str, label: str, value: Any) -> float:
    """Refuse a value that is not a finite number."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise SpecificationError(
            f"{argument} gives {show(label)} as {value!r}, but it must be one finite number."
        )
    return float(value)

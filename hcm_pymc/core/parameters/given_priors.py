"""Apply the analyst's ``priors=`` to labels, and make parameters of their hyperparameters.

A key of ``priors=`` is a label, or the name of a variable, which stands for all its labels that
have no entry of their own. An argument of its prior that is itself a prior becomes one
hyperparameter that those labels share, named by the key and the argument: ``mode_coef_sigma``.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.joint import MissingPrior, PriorSource, VariableBlock
from hcm_pymc.core.parameters.priors import AppliedPrior, quantile
from hcm_pymc.core.parameters.support import Support
from hcm_pymc.errors import SpecificationError, counted, listing, show
from hcm_pymc.spec.prior import Prior, PymcPrior, may_be_negative
from hcm_pymc.spec.variables import Limit, Variable, hyperparameter_name, typical_size

ROLE = "hyperparameter"


class GivenPriors:
    """The analyst's priors of the labels of some blocks. Keys that name nothing are passed over.

    Attributes
    ----------
    by_label : dict
        The `AppliedPrior` of each label that has one, and of each hyperparameter of a `Prior`.
    """

    def __init__(self, blocks: Sequence[Block], priors: Mapping[str, Prior | PymcPrior]) -> None:
        self._blocks, self._priors = blocks, priors
        self.by_label: dict[str, AppliedPrior] = {}
        # For each key with hyperparameters, the labels that have its prior and the new blocks.
        self._nested: dict[str, tuple[list[str], list[Block]]] = {}
        self._start: dict[str, float] = {}
        if priors:
            self._apply_to(blocks)

    def _apply_to(self, blocks: Sequence[Block]) -> None:
        """Find the labels of each key among some blocks, and give them its prior."""
        variables = {block.variable: block.labels for block in blocks}
        variables |= {k: x for block in blocks for k, x in block.families.items()}
        self._parameters = {p.label: p for block in blocks for p in block.parameters}
        key_of = {x: key for key in self._priors for x in variables.get(key, ())}
        key_of |= {x: x for x in self._priors if x in self._parameters and x not in variables}
        ordered = [block.labels[k] for block in blocks for k in block.order]
        made: list[Block] = []
        for key, prior in self._priors.items():
            if not (labels := [x for x, own in key_of.items() if own == key]):
                continue
            new: list[Block] = []
            if isinstance(prior, Prior):
                applied = self._of_family(key, prior, self._common_latents(labels), new)
                self.by_label |= dict.fromkeys(labels, applied)
            else:
                self._of_pymc(key, prior, variables.get(key, [key]), labels, ordered, new)
            if new:
                self._nested[key] = (labels, new)
                made += [block for block in new if isinstance(block, VariableBlock) and block.prior]
        if made:  # a hyperparameter may have an entry of its own
            self._apply_to(made)

    def _common_latents(self, labels: Iterable[str]) -> tuple[str, ...]:
        """Give the latents whose reflection changes the sign of all of some labels, or none."""
        signs = {(p.latents, p.other_latents) for p in map(self._parameters.__getitem__, labels)}
        latents, others = signs.pop()
        return () if signs or others else latents

    def _of_family(
        self, key: str, prior: Prior, latents: tuple[str, ...], new: list[Block]
    ) -> AppliedPrior:
        """Put labels in the place of a prior's random arguments, and add their blocks to `new`.

        A location changes sign with `latents`, as the parameters that have the prior do.
        """
        arguments: dict[str, float | str] = {}
        for argument, value in prior.arguments.items():
            if not isinstance(value, Prior):
                arguments[argument] = value
                continue
            arguments[argument] = name = hyperparameter_name(key, argument)
            is_limit = argument in ("lower", "upper")
            is_signed = may_be_negative(prior.family, argument)
            own = latents if is_signed and not is_limit else ()
            given = self._priors.get(name, value)
            if isinstance(given, Prior):
                applied = self.by_label[name] = self._of_family(name, given, own, new)
            else:
                self._of_pymc(name, given, [name], [name], [name], new)
                applied = AppliedPrior.of("Flat", {})
            lower: Limit = None if is_signed else {"": 0.0}
            upper: Limit = None
            # Of the two limits of a prior, the lower gets its value first.
            if argument == "upper" and (other := arguments["lower"]) != -math.inf:
                lower = {other: 1.0} if isinstance(other, str) else {"": other}
            if argument == "lower" and isinstance(end := prior.arguments["upper"], float):
                upper = {"": end} if end < math.inf else None
            start, scale = self._typical(name, applied, is_signed)
            record = Variable(name, {}, str(applied), (start,), (scale,), (lower,), (upper,))
            new.append(VariableBlock(record, None, ROLE, own))
        return AppliedPrior.of(prior.family, arguments)

    def _typical(self, name: str, prior: AppliedPrior, is_signed: bool) -> tuple[float, float]:
        """Give a hyperparameter's start, which is its median, and its typical size."""
        start, spread = float(not is_signed), 1.0
        if prior.family != "Flat":
            arguments, lower = prior.given(self._start), -math.inf if is_signed else 0.0
            low, start, high = (
                quantile(prior.family, arguments, x, lower) for x in (0.16, 0.5, 0.84)
            )
            spread = (high - low) / 2 if is_signed else start
        if not math.isfinite(start) or not (is_signed or start > 0):
            raise SpecificationError(
                f"The hyperparameter {show(name)} must be positive, but its prior {prior} has no "
                "mass there. Give it a prior such as HalfNormal."
            )
        self._start[name] = start
        return start, typical_size(start, spread)

    def _of_pymc(
        self,
        key: str,
        prior: PymcPrior,
        every: Sequence[str],
        labels: Sequence[str],
        ordered: Sequence[str],
        new: list[Block],
    ) -> None:
        """Give `labels` a PyMC distribution, and add the blocks of its hyperparameters to `new`.

        `every` has all the labels of the key, with those that have an entry of their own.
        """
        variable = prior.variable
        if variable.axes and variable.shape != (len(every),):
            raise SpecificationError(
                f"priors[{show(key)}] has the shape {variable.shape}, but it stands for "
                f"{counted(len(every), 'parameter')}: {listing(every)}. Give a scalar distribution"
                + (f", or one of the shape ({len(every)},)." if len(every) > 1 else ".")
            )
        if prior.is_multivariate and len(labels) < len(every):
            raise SpecificationError(
                f"priors[{show(key)}] is a joint distribution of all its labels, so "
                f"{listing([x for x in every if x not in labels])} cannot have a prior of its own. "
                "Keep one of them."
            )
        covered = every if variable.axes else labels
        hyperparameters = tuple(x for record in prior.hyperparameters for x in record.labels)
        if isinstance(prior.source, PriorSource):
            joint = prior.source.on(covered)
        else:
            joint = MissingPrior([*hyperparameters, *covered], "priors")
        new += [VariableBlock(record, joint, ROLE) for record in prior.hyperparameters]
        applied = AppliedPrior(
            "Flat",
            {},
            variable.described,
            prior.arguments.get("mu", 0.0),
            prior.arguments.get("sigma", 1.0),
            prior.is_symmetric,
            hyperparameters,
            prior.densities,
            Support(variable, covered, [x for x in ordered if x in covered]),
            joint,
        )
        for label in labels:
            entry = (covered.index(label),) if variable.axes else ()
            self.by_label[label] = replace(applied, identity=(*applied.identity, *entry))

    def with_hyperparameters(self, tied: Iterable[Collection[str]]) -> list[Block]:
        """Give all the blocks, with each hyperparameter before the first block that needs it."""
        blocks, groups = list(self._blocks), [set(group) for group in tied]
        for labels, new in self._nested.values():
            needing = set(labels)
            for _ in groups:  # a tie passes the prior on, perhaps through other ties
                needing = needing.union(*(group for group in groups if group & needing))
            places = (k for k, block in enumerate(blocks) if needing.intersection(block.labels))
            first = next(places, 0)
            blocks[first:first] = new
        return blocks

    def check_used(self, fixed: Collection[str]) -> None:
        """Refuse hyperparameters of a prior that no estimated label has."""
        for key, (labels, new) in self._nested.items():
            if all(x in fixed for x in labels):
                raise SpecificationError(
                    f"All the labels of priors[{show(key)}] are fixed, so nothing informs "
                    f"{listing([block.variable for block in new])}. Take that prior out."
                )


def check_supports(
    blocks: Iterable[Block], priors: Mapping[str, AppliedPrior], fixed: Mapping[str, float]
) -> None:
    """Refuse a prior that has no mass where its parameter can lie, whatever the others are."""
    for block in blocks:
        for k, p in enumerate(block.parameters):
            if p.label not in priors or p.label in fixed:
                continue
            try:
                low, high = priors[p.label].limits(p.label, fixed)
            except KeyError:  # its support depends on a hyperparameter
                continue
            lower, upper = block.known_range(k, fixed)
            if None not in (high, lower) and high <= lower:
                conflict = f"below {high:g}, but this {p.role} must be above {lower:g}"
            elif None not in (low, upper) and low >= upper:
                conflict = f"above {low:g}, but this {p.role} must be below {upper:g}"
            else:
                continue
            raise SpecificationError(
                f"The prior {priors[p.label]} of {show(p.label)} has all its mass {conflict}. "
                "Give it a prior with some mass there."
            )

"""Spell the labels in the analyst's ``fixed=``, ``priors=`` and ``bounds=`` as the model does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.design.formulas.spelling import respelled
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.spec.model import Options

T = TypeVar("T")


def with_known_spellings(options: Options, blocks: Sequence[Block]) -> Options:
    """Put the spaces of the blocks' labels into the keys that name them. Other keys stay."""
    valid = {name for x in blocks for name in (x.variable, *x.labels, *x.families)}

    def spelled(argument: str, given: Mapping[str, T] | None) -> dict[str, T]:
        found: dict[str, T] = {}
        for key, value in (given or {}).items():
            if (label := respelled(key, valid)) in found:
                raise SpecificationError(
                    f"{argument} names {show(label)} twice, with other spaces. Keep one entry, "
                    "and spell it like this."
                )
            found[label] = value
        return found

    return replace(
        options,
        fixed=spelled("fixed", options.fixed),
        priors=spelled("priors", options.priors),
        bounds=spelled("bounds", options.bounds),
        tied=[[respelled(label, valid) for label in group] for group in options.tied],
    )

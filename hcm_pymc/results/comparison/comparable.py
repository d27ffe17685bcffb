"""Checks that the log-likelihoods of several models can be compared.

They can if the models explain the same answers with the same weights and, if the likelihoods are
composite, pair those answers in the same way. The functions of `compare` call these checks first.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.results.prediction.predict import main_outcomes


def check_same_answers(cores: Mapping[str, ModelCore], choices_only: bool = False) -> None:
    """Refuse models that explain different answers. The order of the levels may differ.

    The keys of `cores` name the models in messages. With `choices_only`, indicators may differ.
    """
    (first_name, first), *others = cores.items()
    for name, other in others:
        both, a, b = f"{first_name} and {name}", first.design, other.design
        outcomes = [
            set(main_outcomes(x) if choices_only else x.design.equations) for x in (first, other)
        ]
        if unmatched := sorted(outcomes[0] ^ outcomes[1]):
            raise SpecificationError(
                f"{both} explain different outcomes: only one has {listing(unmatched)}. Compare "
                "the same choices alone, by hcm.non_nested_test, fit.measures() or "
                "fit.score(held_out)."
            )
        for x, y in ((a.equations[key], b.equations[key]) for key in sorted(outcomes[0])):
            has_same_weights = np.array_equal(a.weights[x.person], b.weights[y.person])
            if not x.has_answers_of(y) or not has_same_weights:
                raise SpecificationError(
                    f"{both} were fitted to other data: the answers to {show(x.name)}, or their "
                    "weights, differ. Fit both to the same rows, in the same order."
                )


def check_same_scale(cores: Mapping[str, ModelCore]) -> None:
    """Refuse models whose log-likelihoods are not on one scale. The keys name them in messages."""
    check_same_answers(cores)
    (first_name, first), *others = cores.items()
    for name, other in others:
        both, a, b = f"{first_name} and {name}", first.design, other.design
        if first.likelihood.is_composite != other.likelihood.is_composite:
            way_out = (
                "pairs=. The one with a lag has its own in model.pairs."
                if first.spec.spatial or other.spec.spatial
                else "likelihood=."
            )
            raise SpecificationError(
                f"Of {both}, one has a composite likelihood and one a full one, which are on "
                f"different scales. Give both models the same {way_out}"
            )
        if first.likelihood.is_composite and len(a.weights) != len(b.weights):
            raise SpecificationError(
                f"{both} pair the answers of other persons. Give both the same person=."
            )
        pairs = [x.space.pairs if x.space else np.zeros((0, 2)) for x in (a, b)]
        if not np.array_equal(pairs[0], pairs[1]):
            raise SpecificationError(
                f"{both} use different pairs of units, so their composite likelihoods are on "
                "different scales. Define one with pairs=other.pairs, from the other model."
            )


def check_same_frequencies(cores: Iterable[ModelCore]) -> None:
    """Refuse models whose weights or counts of answers differ. Their rows may be in any order."""
    if len({_frequencies(core) for core in cores}) > 1:
        raise SpecificationError(
            "The fits are of different answers, persons or weights, so their likelihoods do not "
            "compare. Fit them all to the same outcomes and indicators of the same data."
        )


def _frequencies(core: ModelCore) -> tuple[bytes, ...]:
    """Give the sorted weights and counts of answers, which no order of rows or levels changes."""
    counts = (np.unique(x.answers, return_counts=True)[1] for x in core.design.equations.values())
    return np.sort(core.design.weights).tobytes(), *sorted(np.sort(x).tobytes() for x in counts)


def groups_of(design: Design, coarsest: Design) -> Ints:
    """Give, for each person of `design`, the person of `coarsest` who has all their rows."""
    group = np.zeros(len(design.weights), dtype=int)
    for name, equation in design.equations.items():
        group[equation.person] = coarsest.equations[name].person
    for name, equation in design.equations.items():
        if (group[equation.person] != coarsest.equations[name].person).any():
            raise SpecificationError(
                "The fits group the rows into other persons. Give all one person=."
            )
    return group

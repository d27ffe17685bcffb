"""Interventions, which give everybody one answer to an outcome: do(outcome = value).

The outcome's own equation is cut out, and the value enters the formulas of its effects. Its error
still correlates with the others, but nothing is learnt about that error, since the value did not
come from it. That is the difference from conditioning on the answer.

A score is a latent itself, so setting the score sets the latent wherever it is a predictor.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.parameter_set import number
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.errors import SpecificationError, show
from hcm_pymc.reach import reachable
from hcm_pymc.results.prediction.names import level_position
from hcm_pymc.spec.outcome_base import SingleIndex


def scores_of(core: ModelCore) -> dict[str, str]:
    """Map the name of each score, which is an indicator without an error, to its latent."""
    exact = (x for x in core.outcomes if x.error_scale.sd == 0)
    return {x.name: x.index.latents[0] for x in exact}


def read_value(equation: Equation, value: object) -> float:
    """Code the value to which an outcome is set as `Equation.answers` does."""
    if np.ndim(np.asarray(value, dtype=object)):
        raise SpecificationError(
            f"set= gives {show(equation.name)} several values, but an outcome is set to one for "
            "everybody. To see its effect on some, use by=, or pass only their rows in base=."
        )
    if equation.levels:
        return float(level_position("set=", equation, value))
    found = number("set=", equation.name, value)
    wrong, rule = cast(SingleIndex, equation.spec).impossible(np.array([found]))
    if wrong.any():
        raise SpecificationError(
            f"set= gives {show(equation.name)} as {found:g}, but {rule.partition('. ')[0]}."
        )
    return found


def involved_in(core: ModelCore, names: Sequence[str], held: Collection[str]) -> list[str]:
    """Add to some outcomes all that cause them, once the equations of those `held` are cut out."""
    causes = {k: [x for x in own if x not in held] for k, own in core.designer.causes.items()}
    return reachable(names, causes)


def has_effect(core: ModelCore, name: str, names: Sequence[str], held: Collection[str]) -> bool:
    """Tell whether a path leads from the outcome `name` to `names`, past all that are `held`."""
    involved, scores = involved_in(core, names, held), scores_of(core)
    if any(name in core.designer.causes[x] for x in involved):
        return True
    cut = [scores[x] for x in held if x in scores]
    causes = {k: [] if k in cut else x.latents for k, x in core.design.latents.items()}
    entering = [latent for x in involved for latent in core.design.equations[x].latents]
    return scores.get(name) in reachable(entering, causes)


def with_scores_held(design: Design, scores: Mapping[str, Equation]) -> Design:
    """Set some latents to the answers of their scores, which `scores` has by latent.

    In every formula the latent gives way to a new one that has no causes and correlates with
    nothing, and the score measures the new one. To condition on such a latent is to set it. The old
    latent stays, unobserved, so that its error keeps its correlations.
    """
    renamed = {latent: f"{latent} (set)" for latent in scores}

    def rename(latents: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(renamed.get(x, x) for x in latents)

    def redirected(index: Index) -> Index:
        terms = (
            replace(
                x,
                latents=rename(x.latents),
                of_alternative=tuple(y and rename(y) for y in x.of_alternative),
            )
            for x in index.terms
        )
        return replace(index, terms=tuple(terms))

    equations = design.equations | {x.name: x for x in scores.values()}
    uncaused = Index((), sparse.csr_array((len(design.weights), 0)))
    return replace(
        design,
        latents={name: redirected(x) for name, x in design.latents.items()}
        | dict.fromkeys(renamed.values(), uncaused),
        equations={k: x.with_indices(redirected) for k, x in equations.items()},
    )

"""Mark the generic terms that a formula makes by its rules, but that a choice cannot identify.

Only differences between the utilities of a task matter. So ``brand * female`` has one term too
many, the main effect of `female`, and so has ``brand + brand:female``, whose three interactions add
up to that main effect. Likewise, the dummy of a level that only an opt-out has repeats the
opt-out's constant. Each such set of terms gets a `Redundancy`. `ParameterSet` then fixes one term
of the set at 0, unless the analyst has already restricted the set with ``fixed=`` or ``tied=``.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from hcm_pymc.design.formulas.terms import Part, Redundancy, Term
from hcm_pymc.design.readers.attributes import Absence, Attributes

# The position of a term, and its place in a redundant set.
_Marks: TypeAlias = Iterator[tuple[int, Redundancy]]


def mark_redundant(
    terms: Sequence[Term],
    attributes: Attributes,
    latent_attributes: Collection[str],
    alternatives: Sequence[Hashable],
) -> tuple[Term, ...]:
    """Give the terms of a choice with their `redundancies`.

    `attributes` has read the generic formula. `latent_attributes` are the names that stand for
    another latent in each alternative.
    """
    generic = {k: x for k, x in enumerate(terms) if x.parts and x.alternative is None}
    generic = {k: x for k, x in generic.items() if x.effect is None}
    constants = {x.alternative: k for k, x in enumerate(terms) if x.is_constant}
    marks = list(_placeholder_levels(generic, constants, attributes, alternatives))
    # A variable that some alternative lacks does tell the alternatives apart, at any level.
    lacked = {name for (_, name), how in attributes.absent.items() if how is not Absence.LEVEL}
    taken = {k for k, _ in marks}
    whole = {k: x for k, x in generic.items() if k not in taken}
    marks += _effects_of_tasks(generic, whole, lacked, attributes.of_task, latent_attributes)
    marked = list(terms)
    for k, mark in marks:
        marked[k] = replace(marked[k], redundancies=(*marked[k].redundancies, mark))
    return tuple(marked)


def _effects_of_tasks(
    generic: dict[int, Term],
    candidates: dict[int, Term],
    lacked: set[str],
    of_task: set[str],
    latent_attributes: Collection[str],
) -> _Marks:
    """Mark the sets of `candidates` whose sum is the same for all alternatives of a task.

    A term of the task's variables alone is marked only if it comes with an interaction of them with
    an attribute. Otherwise it is a slip, which the check of identification reports.
    """

    def is_of_task(part: Part) -> bool:
        return part.variables <= of_task and not any(x in latent_attributes for x in part.latents)

    interacted = [
        {part.text for part in term.parts}
        for term in generic.values()
        if not all(map(is_of_task, term.parts))
    ]
    for k, term in candidates.items():
        shared = [part for part in term.parts if is_of_task(part)]
        others = [part for part in term.parts if not is_of_task(part)]
        # The dummies of all levels of the other parts add up to 1.
        adds_up = all(part.level is not None and not part.contrast for part in others)
        if (
            shared
            and adds_up
            and not term.variables & lacked
            and any({part.text for part in shared} <= texts for texts in interacted)
        ):
            group = ":".join(part.name for part in shared)
            yield k, Redundancy(group, all(part.is_base for part in others))


def _placeholder_levels(
    generic: dict[int, Term],
    constants: dict[Hashable, int],
    attributes: Attributes,
    alternatives: Sequence[Hashable],
) -> _Marks:
    """Mark the terms of each factor that gives an opt-out a level of its own, and its constant.

    What is left is the model in which the opt-out's cells are blank.
    """
    pairs = [pair for pair, how in attributes.absent.items() if how is Absence.LEVEL]
    for name in dict.fromkeys(name for _, name in pairs):
        own = {k: part for k, x in generic.items() for part in x.parts if part.factor == name}
        if not constants or not any(len(generic[k].parts) == 1 for k in own):
            continue
        opt_outs = [j for j, x in pairs if x == name]
        levels, group = {attributes.placeholders[j, name] for j in opt_outs}, f"levels of {name}"
        for k, part in own.items():
            coding = [x for x in own.values() if (x.text, x.contrast) == (part.text, part.contrast)]
            # If a placeholder is the base, it has no column, and the first real level becomes it.
            is_rebased = not levels <= {x.level for x in coding}
            first = next((x for x in coding if x.level not in levels), None)
            yield k, Redundancy(group, part.level in levels or (is_rebased and part == first))
        # The base alternative's constant is the others' with the opposite sign.
        repeated = constants if 0 in opt_outs else [alternatives[j] for j in opt_outs]
        yield from ((constants[x], Redundancy(group, False)) for x in repeated)

"""Find the terms of a design matrix that an outcome's ``random=`` and ``wtp=`` name.

The readers store the results in the outcome's `Equation`, as `tastes` and `cost`.
"""

from collections.abc import Hashable, Mapping

from hcm_pymc.design.equation import INTERCEPT, Index, Taste
from hcm_pymc.design.formulas.spelling import respelled
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.errors import SpecificationError, show, suggest
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.outcomes import Outcome


def find_tastes(
    spec: Outcome,
    index: Index,
    levels: tuple[Hashable, ...],
    means: Mapping[str, Index] | None = None,
) -> tuple[Taste, ...]:
    """List an outcome's random coefficients. `levels` has the names of any alternatives.

    A key of ``random=`` may stand for several terms: a factor for its levels, and a name without
    "@" for that term in every alternative. "Intercept" gives agent effects (random constants),
    whether or not the index has those constants. `means` has each key's predictors of ``mean=``.
    """
    column = {term.name: k for k, term in enumerate(index.terms)}
    alternatives = levels if index.width > 1 else (None,)
    effects = [Term(INTERCEPT, is_constant=True, alternative=x) for x in alternatives]
    terms = [*(x for x in effects if x.name not in column), *index.terms]
    terms = [x for x in terms if x.effect is None]
    # Only differences matter, so in these cases the base's own effect is not identified.
    has_base = index.width == 2 or (index.width > 2 and spec.correlated)
    unidentified = [effects[0].name] if has_base else []
    tastes: dict[str, Taste] = {}
    for written, given in spec.tastes.items():
        where = f"random= of {show(spec.label)}"
        key = respelled(written, {name for x in terms for name in x.aliases})
        named = [x for x in terms if key == x.name] or [
            x for x in terms if key in x.aliases and x.name not in unidentified
        ]
        if not named and key in _parameters_in(index):
            raise SpecificationError(
                f"{where} names {show(key)}, which is in parameters= and so has one value for "
                "everybody. Only a term's own coefficient can be random: name the term, and if it "
                "is inside offset(), write it outside."
            )
        if not named:
            valid = dict.fromkeys([INTERCEPT, *(x.name for x in terms if not x.latents)])
            raise SpecificationError(
                f"{where} names {show(key)}, which is no term of its formulas. "
                f"{suggest(key, valid)}"
            )
        for term in named:
            if term.name in tastes:
                raise SpecificationError(f"{where} names {show(term.name)} twice. Keep one entry.")
            if term.latents or term.is_offset:
                raise SpecificationError(
                    f"{where} names {show(term.name)}, whose latent already makes it vary over "
                    "persons. Make the term without the latent random instead."
                )
            if term.is_constant and given.sign:
                raise SpecificationError(
                    f"{where} makes {show(term.name)} {given.distribution}, but a constant has no "
                    'sign to keep. Use "normal" or "skew-normal".'
                )
            alternative = alternatives.index(term.alternative) if term.is_constant else 0
            # Means on the constants of all alternatives are measured from that of the base.
            is_base = key == INTERCEPT and index.width > 1 and alternative == 0
            mean = None if is_base else (means or {}).get(written)
            tastes[term.name] = Taste(
                term, given.distribution, column.get(term.name), alternative, mean, given.within
            )
    return tuple(tastes.values())


def _parameters_in(index: Index) -> set[str]:
    """Give the names of the parameters inside the terms and offsets of an index."""
    in_offsets = {name for x in index.offsets for name in x.function.labels}
    return in_offsets.union(*(x.parameters for x in index.terms))


def find_cost(spec: Choice, index: Index) -> int | None:
    """Give the position of the cost term in willingness-to-pay space, and otherwise None."""
    if spec.wtp is None:
        return None
    for term in (x for x in index.terms if x.is_offset):
        raise SpecificationError(
            f"{show(term.text)} has a latent, and wtp= of {show(spec.label)} would multiply it by "
            "the coefficient of the cost. Leave wtp= out and write the cost inside offset() too, "
            'as in "offset(b_cost * (cost + (value + slope * thrift) * time))".'
        )
    plain = {x.name: k for k, x in enumerate(index.terms) if not x.is_constant and not x.latents}
    plain = {name: k for name, k in plain.items() if index.terms[k].effect is None}
    cost = respelled(spec.wtp, {name for x in index.terms for name in x.aliases})
    named = [k for name, k in plain.items() if cost == name] or [
        k
        for k in plain.values()
        if cost in index.terms[k].aliases and not any(x.suffix for x in index.terms[k].parts)
    ]
    if len(named) != 1:
        raise SpecificationError(
            f"wtp= of {show(spec.label)} names {show(spec.wtp)}, but it takes the one term of the "
            f"utilities that is the cost. {suggest(spec.wtp, plain)}"
        )
    return named[0]

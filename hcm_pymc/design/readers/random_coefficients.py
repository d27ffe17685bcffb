"""Find the terms that ``random=`` and ``wtp=`` name."""

from typing import Any

from hcm_pymc.design.equation import INTERCEPT, Index, Taste
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.errors import SpecificationError, show, suggest
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.outcomes import Outcome


def find_tastes(spec: Outcome, index: Index, levels: tuple[Any, ...]) -> tuple[Taste, ...]:
    """List the random coefficients. A factor, or a term without its "@", stands for several."""
    column = {term.name: k for k, term in enumerate(index.terms)}
    effects = [INTERCEPT] if index.width == 1 else [f"{INTERCEPT}@{name}" for name in levels]
    terms = [*(Term(x, is_constant=True) for x in effects if x not in column), *index.terms]
    # Only differences matter, so in these cases the base's own effect cannot be told apart.
    spare = effects[:1] if index.width == 2 or (index.width > 2 and spec.correlated) else []
    tastes: dict[str, Taste] = {}
    for key, distribution in (spec.random or {}).items():
        where = f"random= of {show(spec.label)}"
        named = [x for x in terms if key == x.name] or [
            x for x in terms if key in x.aliases and x.name not in spare
        ]
        if not named:
            valid = dict.fromkeys([INTERCEPT, *(x.name for x in terms if not x.latents)])
            raise SpecificationError(
                f"{where} names {show(key)}, which is no term of its formulas. "
                f"{suggest(key, valid)}"
            )
        for term in named:
            if term.name in tastes:
                raise SpecificationError(f"{where} names {show(term.name)} twice. Keep one entry.")
            if term.latents:
                raise SpecificationError(
                    f"{where} names {show(term.name)}, whose latent already makes it vary over "
                    "persons. Make the term without the latent random instead."
                )
            if term.is_constant and "lognormal" in distribution:
                raise SpecificationError(
                    f"{where} makes {show(term.name)} {distribution}, but a constant has no sign "
                    'to keep. Use "normal" or "skew-normal".'
                )
            alternative = effects.index(term.name) if term.is_constant else 0
            tastes[term.name] = Taste(term.name, distribution, column.get(term.name), alternative)
    return tuple(tastes.values())


def find_cost(spec: Choice, index: Index) -> int | None:
    """Give the place of the term in whose units the other coefficients are."""
    if spec.wtp is None:
        return None
    plain = {x.name: k for k, x in enumerate(index.terms) if not x.is_constant and not x.latents}
    if spec.wtp not in plain:
        raise SpecificationError(
            f"wtp= of {show(spec.label)} names {show(spec.wtp)}, but it takes the one term of the "
            f"utilities that is the cost. {suggest(spec.wtp, plain)}"
        )
    return plain[spec.wtp]

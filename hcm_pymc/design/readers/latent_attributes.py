"""Resolve latent attributes: names in a formula that stand for another latent in each alternative.

With the latents ``comfort_bus`` and ``comfort_car``, the generic term ``comfort`` has one
coefficient, which multiplies the first in the utility of bus and the second in that of car.
`ChoiceReader` parses such a name as a latent, and then has it replaced here in each `Term`.
"""

import re
from collections.abc import Collection
from dataclasses import replace

from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.readers.alternatives import PATTERNS, Alternatives
from hcm_pymc.design.tables.table import Table
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.choice import Choice


class LatentAttributes:
    """The latent attributes of a choice.

    A name is one if ``attributes=`` lists latents for it, or if every alternative has a latent that
    is named by one of the `PATTERNS`.

    Attributes
    ----------
    by_name : dict
        Attribute -> {position of an alternative: its latent}.
    """

    def __init__(
        self, spec: Choice, alternatives: Alternatives, latents: Collection[str], table: Table
    ) -> None:
        self._alternatives, listed = alternatives.names, spec.attributes or {}
        self.by_name: dict[str, dict[int, str]] = {}
        for pattern in PATTERNS:
            # The first alternative's latents give the candidates. "\0" stands in for the name.
            shape = re.escape(pattern.format(name="\0", alt=self._alternatives[0]))
            found = (re.fullmatch(shape.replace("\0", "(.+)"), latent) for latent in latents)
            for name in (match[1] for match in found if match):
                own = [pattern.format(name=name, alt=alt) for alt in self._alternatives]
                if set(own) <= set(latents) and not any(
                    name in x for x in (table, latents, listed)
                ):
                    self.by_name[name] = dict(enumerate(own))
        for name, sources in listed.items():
            columns = [x for x in sources.values() if x not in latents]
            if len(columns) == len(sources):
                continue
            if columns or name in latents:
                raise SpecificationError(
                    f"attributes[{show(name)}] has latents, so it cannot also have "
                    f"{listing(columns) or 'the name of one'}. Give it a latent for each "
                    "alternative that has it, under a name of its own."
                )
            self.by_name[name] = alternatives.by_position(sources, f"attributes[{show(name)}]")

    def _latents(self, term: Term, j: int) -> tuple[str, ...] | None:
        """Give a term's latents in alternative `j`, or None if that lacks one of them."""
        own = [self.by_name[x].get(j) if x in self.by_name else x for x in term.latents]
        return None if None in own else tuple(filter(None, own))

    def resolve(self, term: Term, among: list[int]) -> Term:
        """Replace a term's latent attributes by the latents of each alternative `among`."""
        inside = (x.latents[0] for x in term.exponent.terms) if term.exponent else ()
        if named := [name for name in inside if name in self.by_name]:
            raise SpecificationError(
                f"The exponent in {show(term.text)} has {listing(named)}, which is another latent "
                "in each alternative. Write the term in specific= with each alternative's own "
                "latent, and give those terms one coefficient with tied=."
            )
        if not any(name in self.by_name for name in term.latents):
            return term
        own = tuple(
            self._latents(term, j) if j in among else None for j in range(len(self._alternatives))
        )
        if not any(own):
            raise SpecificationError(
                f"attributes= has no latent for {show(term.name)} of "
                f"{listing(self._alternatives[j] for j in among)}. Add one, or drop the term."
            )
        return replace(term, latents=next(filter(None, own)), of_alternative=own)

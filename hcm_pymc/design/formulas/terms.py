"""The terms of a design matrix: what each column is a product of, and the names that it goes by.

A term such as ``C(zone)[T.2]:np.log(cost)@car`` has two parts, and belongs to the alternative
"car". Its name is made from these fields. A level or a column may hold any character, so code that
needs a term's level, variable or alternative reads the field, and never takes the name apart.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Part:
    """One multiplicand of a term: a column of what a formula has between two colons.

    Attributes
    ----------
    text : str
        The expression, such as "cost", "C(zone)" or "bs(age, df=4)". A bare name has no backticks.
    variables : frozenset of str
        The columns or attributes that it is computed from, but for those in an exponent of latents.
    latents : tuple of str
        The latents that it multiplies, as the formula names them.
    factor : str or None
        The categorical variable whose levels it codes, if that stands bare or alone in C().
    level : hashable or None
        The level that the column stands for, if the expression is categorical.
    contrast : str
        "T" if the column compares its level with the base, and "S", "H" or "D" under sum, Helmert
        or difference contrasts. It is empty if every level has a dummy.
    is_base : bool
        Whether the level is the base, which has a column only if every level has a dummy.
    basis : hashable or None
        Which column it is of a basis, such as a spline's, or of polynomial or custom contrasts.
    is_spline : bool
        Whether it is a penalised spline, s().
    parameters : frozenset of str
        The names of ``parameters=`` that it holds.
    is_offset : bool
        Whether it is a call of offset(), or a summand of one. Only a summand with latents is in a
        design matrix.
    """

    text: str
    variables: frozenset[str] = frozenset()
    latents: tuple[str, ...] = ()
    factor: str | None = None
    level: Hashable | None = None
    contrast: str = ""
    is_base: bool = False
    basis: Hashable | None = None
    is_spline: bool = False
    parameters: frozenset[str] = frozenset()
    is_offset: bool = False

    @property
    def suffix(self) -> str:
        """What tells it from the other columns of its expression, such as "[T.west]"."""
        if self.level is not None:
            return f"[{self.contrast}.{self.level}]" if self.contrast else f"[{self.level}]"
        return "" if self.basis is None else f"[{self.basis}]"

    @property
    def name(self) -> str:
        """Its name in that of a term."""
        return self.text + self.suffix

    @property
    def spellings(self) -> tuple[str, str, str]:
        """Its expression as written, without any C(), and so again with a name in backticks."""
        bare = self.factor or self.text
        is_name = bare in self.variables or bare in self.latents
        return self.text, bare, f"`{bare}`" if is_name and not bare.isidentifier() else bare


class Redundancy(NamedTuple):
    """A term's place in a set of terms of which a choice identifies all but one.

    Attributes
    ----------
    group : str
        The name of the set, which its other terms have too.
    is_dropped : bool
        Whether this is the term whose coefficient is fixed at 0, unless the analyst fixes another.
    """

    group: str
    is_dropped: bool


class Effect(NamedTuple):
    """What makes the coefficient of a term a random effect, which is normal with a mean of 0.

    The effects of one term in all levels of a group have one sd, and so have the coefficients of a
    penalised spline. Such a set is called a pool.

    Attributes
    ----------
    group : str
        The group, such as "zone" or "region:zone". It is empty for a spline.
    level : str
        The level of the group that has this effect.
    correlated : str
        A key. The effects of one level correlate if they have the same one, unless it is empty.
    is_new : bool
        Whether the fitted data lacked the level, so that the effect is no parameter.
    shares_sd : bool
        Whether the same term of other alternatives is in the same pool.
    """

    group: str = ""
    level: str = ""
    correlated: str = ""
    is_new: bool = False
    shares_sd: bool = False


class ExponentTerms(NamedTuple):
    """The linear form in latents whose exponential multiplies a term.

    Attributes
    ----------
    key : hashable
        What is equal for forms that are written alike.
    terms : tuple of Term
        One for each latent, whose column is what multiplies that.
    labels : tuple of str or None
        The parameter that is each one's coefficient, or None if that is 1.
    """

    key: Hashable
    terms: tuple["Term", ...]
    labels: tuple[str | None, ...]


@dataclass(frozen=True)
class Term:
    """One column of a design matrix, to be multiplied by a coefficient and by its latents.

    Attributes
    ----------
    text : str
        The term of the formula that gave this column, such as "region:income". A term that is in
        no formula, such as "Intercept", has no parts and goes by this text.
    latents : tuple of str
        The latents that multiply it. One that is squared is there twice.
    variables : frozenset of str
        The columns or attributes that `text` names.
    is_constant : bool
        Whether it is a constant: that of an index, or that of one alternative.
    of_alternative : tuple
        Empty unless the latents differ between alternatives. It then has the latents of each
        alternative, or None where the term is left out, and `latents` are the first of these.
    parts : tuple of Part
        What the column is the product of.
    alternative : hashable or None
        The name of the one alternative or class whose index it enters. None for a generic term.
    redundancies : tuple of Redundancy
        The sets of terms, not identified together, that it is in.
    effect : Effect or None
        Its group and level, if its coefficient is a random effect. The column is then the product
        of `parts` in the rows of that level, and 0 in the others.
    exponent : ExponentTerms or None
        The linear form in latents, if any, whose exponential multiplies it.
    """

    text: str
    latents: tuple[str, ...] = ()
    variables: frozenset[str] = frozenset()
    is_constant: bool = False
    of_alternative: tuple[tuple[str, ...] | None, ...] = ()
    parts: tuple[Part, ...] = ()
    alternative: Hashable | None = None
    redundancies: tuple[Redundancy, ...] = ()
    effect: Effect | None = None
    exponent: ExponentTerms | None = None

    @cached_property
    def generic_name(self) -> str:
        """Its name without its alternative, such as "region[T.west]:income"."""
        return self._product + self._level

    @property
    def _product(self) -> str:
        return ":".join(part.name for part in self.parts) or self.text

    @property
    def _level(self) -> str:
        """The end of the name of a group's effect, such as " | zone[3]"."""
        effect = self.effect
        if effect is None or not effect.group:
            return ""
        return f" | {effect.group}[{effect.level}]" + " (new)" * effect.is_new

    @cached_property
    def name(self) -> str:
        """Its name in parameter labels, such as "time", "region[T.west]" or "income@car"."""
        return self._with_alternative(self._product) + self._level

    @cached_property
    def pooled(self) -> "Term":
        """The term that all effects of its pool vary: itself without a level or spline column."""
        assert self.effect
        parts = tuple(replace(x, basis=None) if x.is_spline else x for x in self.parts)
        alternative = None if self.effect.shares_sd else self.alternative
        return replace(self, parts=parts, alternative=alternative, effect=None)

    @property
    def aliases(self) -> set[str]:
        """The names by which an argument may refer to the term.

        "C(zone)[T.2]@car" also answers to "C(zone)[T.2]", "C(zone)@car", "C(zone)", "zone" and
        other forms that lack its alternative, its levels or the C().
        """
        if self.effect:  # "cost" is the coefficient, and not each group's departure from it
            return {self.generic_name, self.name}
        names = {self.generic_name, self.text} if self.is_offset else {self.generic_name}
        for texts in zip(*(part.spellings for part in self.parts), strict=True):
            with_levels = (x + part.suffix for x, part in zip(texts, self.parts, strict=True))
            names |= {":".join(texts), ":".join(with_levels)}
        return names | set(map(self._with_alternative, names))

    @property
    def parameters(self) -> frozenset[str]:
        """The names of ``parameters=`` that its parts hold."""
        return frozenset(name for part in self.parts for name in part.parameters)

    @property
    def has_latents(self) -> bool:
        """Whether any latent multiplies it, or is in its exponent."""
        return bool(self.latents or self.exponent)

    @property
    def is_offset(self) -> bool:
        """Whether it is a summand of an offset(), so that its coefficient is 1."""
        return any(part.is_offset for part in self.parts)

    @property
    def products(self) -> list[tuple[str, ...]]:
        """The distinct products of latents that it has over the alternatives, `latents` first."""
        return list(dict.fromkeys([self.latents, *filter(None, self.of_alternative)]))

    def _with_alternative(self, name: str) -> str:
        return name if self.alternative is None else f"{name}@{self.alternative}"

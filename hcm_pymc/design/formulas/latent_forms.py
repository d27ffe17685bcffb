"""Expand an expression with latents into the sum of products that the likelihoods can integrate.

Each product is a `Summand`: an expression of data and parameters, times some latents, times the
exponential of a linear form in latents. So ``(b + c * thrift) * time`` has the two summands
``b * time`` and ``c * time`` times thrift, and ``-np.exp(mu + s * thrift) * cost`` has one, which
is ``-np.exp(mu) * cost`` times the exponential of ``s * thrift``.
"""

from collections.abc import Collection, Hashable, Iterable
from functools import reduce
from typing import NamedTuple, TypeAlias

from hcm_pymc.design.formulas.expression import Call, Constant, Expression, Name
from hcm_pymc.errors import SpecificationError, listing

# A linear form in latents: the expression of data and parameters that multiplies each.
LinearForm: TypeAlias = dict[str, Expression]

ONE = Constant(1.0)
_HIGHEST_POWER = 9


class Summand(NamedTuple):
    """The product of a `factor` without latents, of some `latents`, and of exp(`exponent`)."""

    factor: Expression
    latents: tuple[str, ...]
    exponent: LinearForm

    @property
    def is_plain(self) -> bool:
        """Whether it has no latent."""
        return not (self.latents or self.exponent)


def key_of(expression: Expression) -> Hashable:
    """Give a key that is equal for expressions which are written alike."""
    if isinstance(expression, Call):
        keywords = tuple((name, key_of(x)) for name, x in expression.keywords.items())
        return expression.function, tuple(map(key_of, expression.arguments)), keywords
    return repr(expression.value) if isinstance(expression, Constant) else expression


def form_key(form: LinearForm) -> Hashable:
    """Give a key that is equal for linear forms which are written alike, in any order."""
    return frozenset((name, key_of(x)) for name, x in form.items())


def _call(function: str, *arguments: Expression) -> Expression:
    return Call(function, arguments, {})


def _times(x: Expression, y: Expression) -> Expression:
    return y if x is ONE else x if y is ONE else _call("operator.mul", x, y)


def _negative(x: Expression) -> Expression:
    return _times(Constant(-1.0), x)  # a comparison takes no minus sign


def form_sum(forms: Iterable[LinearForm]) -> LinearForm:
    """Add some linear forms."""
    total: LinearForm = {}
    for name, x in (pair for form in forms for pair in form.items()):
        total[name] = _add(total[name], x) if name in total else x
    return total


def _add(x: Expression, y: Expression) -> Expression:
    return _call("operator.add", _call("operator.mul", ONE, x), y)  # comparisons add as numbers


def _collected(summands: Iterable[Summand]) -> list[Summand]:
    """Add up the factors of the summands that have the same latents and exponent."""
    found: dict[Hashable, Summand] = {}
    for x in summands:
        key = tuple(sorted(x.latents)), form_key(x.exponent)
        found[key] = x._replace(factor=_add(found[key].factor, x.factor)) if key in found else x
    return list(found.values())


def _product(first: list[Summand], second: list[Summand]) -> list[Summand]:
    return _collected(
        Summand(
            _times(x.factor, y.factor), x.latents + y.latents, form_sum([x.exponent, y.exponent])
        )
        for x in first
        for y in second
    )


def _negated(summands: list[Summand]) -> list[Summand]:
    return [x._replace(factor=_negative(x.factor)) for x in summands]


def expanded(expression: Expression, latents: Collection[str], where: str) -> list[Summand]:
    """Write an expression as a sum. `where` names it and its formula, for messages."""

    def refusal(call: Call) -> SpecificationError:
        inside = sorted(call.names.intersection(latents))
        return SpecificationError(
            f"{where} is a function of a latent, {listing(inside)}, that no likelihood here can "
            'integrate. A latent may stand alone, multiply columns or latents ("time:safety"), '
            'have a whole power ("I(safety**2)"), or be in a linear form inside np.exp '
            '("cost:np.exp(slope * safety)"). offset() takes any sum of those.'
        )

    def exponential(summands: list[Summand], call: Call) -> list[Summand]:
        if any(x.exponent or len(x.latents) > 1 for x in summands):
            raise refusal(call)
        factors = [_call("np.exp", x.factor) for x in summands if x.is_plain]
        form = {x.latents[0]: x.factor for x in summands if x.latents}
        return [Summand(factors[0] if factors else ONE, (), form)]

    def power(base: Expression, to: Expression, call: Call) -> list[Summand]:
        if base.names.isdisjoint(latents):
            return exponential(_product(expand(_call("np.log", base)), expand(to)), call)
        own, number = expand(base), to.value if isinstance(to, Constant) else None
        if number in range(1, _HIGHEST_POWER + 1):
            return reduce(_product, [own] * round(number))  # type: ignore[call-overload]
        if len(own) > 1 or own[0].latents or not to.names.isdisjoint(latents):
            raise refusal(call)
        factor, _, form = own[0]
        factor = ONE if factor is ONE else _call("operator.pow", factor, to)
        return [Summand(factor, (), {name: _times(to, x) for name, x in form.items()})]

    def quotient(first: Expression, second: Expression, call: Call) -> list[Summand]:
        (divisor, below, form), *others = expand(second)
        if others or below:
            raise refusal(call)
        inverse = Summand(ONE, (), {name: _negative(x) for name, x in form.items()})
        return [
            x if divisor is ONE else x._replace(factor=_call("operator.truediv", x.factor, divisor))
            for x in _product(expand(first), [inverse])
        ]

    def expand(node: Expression) -> list[Summand]:
        if node.names.isdisjoint(latents):
            return [Summand(node, (), {})]
        if isinstance(node, Name):
            return [Summand(ONE, (node.name,), {})]
        assert isinstance(node, Call)
        match "" if node.keywords else node.rule, node.arguments:
            case "positive" | "offset", [x]:
                return expand(x)
            case "negative", [x]:
                return _negated(expand(x))
            case "add", [x, y]:
                return _collected(expand(x) + expand(y))
            case "subtract", [x, y]:
                return _collected(expand(x) + _negated(expand(y)))
            case "multiply", [x, y]:
                return _product(expand(x), expand(y))
            case "divide", [x, y]:
                return quotient(x, y, node)
            case "square", [x]:
                return power(x, Constant(2), node)
            case "power" | "float_power", [x, y]:
                return power(x, y, node)
            case "exp", [x]:
                return exponential(expand(x), node)
            case "where", [flags, x, y] if node.function == "np.where":
                if flags.names.isdisjoint(latents):
                    zero = Constant(0.0)
                    first = [(z, _call("np.where", flags, z.factor, zero)) for z in expand(x)]
                    second = [(z, _call("np.where", flags, zero, z.factor)) for z in expand(y)]
                    return _collected(z._replace(factor=own) for z, own in first + second)
        raise refusal(node)

    return expand(expression)

"""Warn of a term that is added to a random coefficient which is meant to keep one sign.

Beside a "-lognormal" cost, the term ``cost:business`` makes the coefficient of cost
``-exp(x) + b * business``. Since exp(x) comes as near to 0 as one likes, any positive b gives some
business travellers a positive coefficient. ``mean="business"`` gives ``-exp(x + b * business)``.
"""

import ast
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Equation, Index, Taste
from hcm_pymc.design.formulas.spelling import respelled
from hcm_pymc.design.formulas.syntax import parse_factor
from hcm_pymc.design.formulas.terms import Part, Term
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.readers.random_coefficients import find_cost
from hcm_pymc.errors import listing, show, warn
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.taste import Taste as TasteSpec


class _Addition(NamedTuple):
    """A term or an offset that is the random coefficient's term times something else.

    Attributes
    ----------
    name : str
    predictor : str or None
        That multiplier as a term of ``mean=``, or None or "" if none can stand for it.
    """

    name: str
    predictor: str | None


def warn_of_sign_changes(equation: Equation) -> None:
    """Issue a warning for each random coefficient of one sign that other terms are added to."""
    spec = equation.spec
    for taste in (x for x in equation.tastes if TasteSpec(x.distribution).sign):
        # In willingness-to-pay space, other terms are multiplied by the cost's coefficient.
        is_cost = isinstance(spec, Choice) and taste.column == find_cost(spec, equation.index)
        if is_cost or not (added := list(_additions(equation, taste))):
            continue
        other_sign = "positive" if TasteSpec(taste.distribution).sign < 0 else "negative"
        names = list(dict.fromkeys(x.name for x in added))
        warn(
            f"In {show(equation.name)}, {listing(names, 4)} {'are' if names[1:] else 'is'} added "
            f"to the {taste.distribution} coefficient of {show(taste.term)}, so the sum can be "
            f"{other_sign} for some people. {_advice(equation, taste, added)}"
        )


def _advice(equation: Equation, taste: Taste, added: list[_Addition]) -> str:
    """Say how to write the model so that the coefficient keeps its sign."""
    if not (predictors := [x.predictor for x in added if x.predictor]):
        return (
            "To keep the sign, take that out, or let each alternative or group have a term of "
            "its own with that distribution."
        )
    given = {respelled(k, taste.of.aliases): x for k, x in equation.spec.tastes.items()}
    key = taste.term if taste.term in given else next(x for x in given if x in taste.of.aliases)
    mean = " + ".join(dict.fromkeys(filter(None, [given[key].mean, *predictors])))
    within = ", within=True" * given[key].within
    quoted = repr(mean) if '"' in mean else show(mean)
    return (
        "To keep the sign, take that out of the formula and write "
        f"random={{{show(key)}: hcm.Taste({show(taste.distribution)}, mean={quoted}{within})}}."
    )


def _additions(equation: Equation, taste: Taste) -> Iterator[_Addition]:
    """Yield what multiplies the taste's term in some of the rows that have it."""
    index, own = equation.index, _factors(taste.of)
    signs = {x.column: TasteSpec(x.distribution).sign for x in equation.tastes}
    column = _column(index, taste.column)
    for k, term in enumerate(index.terms):
        rest = _rest(_factors(term), own, taste.of)
        if k == taste.column or term.is_offset or rest is None:
            continue
        other = _column(index, k)
        # Two coefficients that each keep one sign, and push the same way, do no harm.
        is_safe = signs.get(k) and (signs[k] * signs[taste.column] * other * column >= 0).all()
        if (other * column).any() and not is_safe:
            if term.effect:
                yield _Addition(f"({term.pooled.name} | {term.effect.group})", None)
            else:
                is_of_task = _is_of_task(other, column)
                yield _Addition(term.name, _as_term(rest, index.latents) if is_of_task else None)
    for inputs in (x for x in index.inputs if column.ravel()[x.rows].any()):
        formula = inputs.formula
        offsets = (*(x for x, _ in formula.offsets), *(x for x in formula.terms if x.is_offset))
        # The summands of an offset() with latents have its text, followed by a number in brackets.
        for text in dict.fromkeys(x.parts[0].text.rpartition(")")[0] + ")" for x in offsets):
            for rest in (_rest(x, own, taste.of) for x in _products(text)):
                if rest is not None:
                    # The parameters among the factors give way to the coefficients of mean=.
                    rest = [x for x in rest if x.names.difference(formula.parameters)]
                    is_of_task = all(
                        _has_one_value(inputs, y, index.width) for x in rest for y in x.names
                    )
                    yield _Addition(text, _as_term(rest, index.latents) if is_of_task else None)


class _Factor(NamedTuple):
    """One multiplicand of a product: its `text`, the `names` in it, and any level, as "[T.2]"."""

    text: str
    names: frozenset[str]
    suffix: str = ""


def _factors(term: Term) -> list[_Factor]:
    """List the multiplicands of a term, also those that an I() multiplies."""

    def of_part(part: Part) -> list[_Factor]:
        products = _products(part.text) if part.text.startswith("I(") and not part.suffix else []
        text = part.spellings[2] if part.text == part.spellings[1] else part.text
        names = part.variables | set(part.latents)
        if term.exponent and "exp(" in text:
            names |= {name for x in term.exponent.terms for name in x.latents}
        whole = _Factor(text, names, part.suffix)
        return products[0] if len(products) == 1 else [whole]

    return [x for part in term.parts for x in of_part(part)]


def _products(text: str) -> list[list[_Factor]]:
    """Write the argument of I() or offset() as a sum of products, leaving out signs and numbers."""
    nodes, quoted = parse_factor(text, "")

    def factor(node: ast.expr, form: str = "{}") -> list[_Factor]:
        called = {x.func for x in ast.walk(node) if isinstance(x, ast.Call)}
        names = {x.id for x in ast.walk(node) if isinstance(x, ast.Name) and x not in called}
        source = ast.unparse(node)
        source = form.format(source if isinstance(node, ast.Name | ast.Call) else f"({source})")
        for alias, name in reversed(quoted.items()):
            source = source.replace(alias, f"`{name}`")
        names = {quoted.get(x, x) for x in names - {"np"}}
        source = f"I{source}" if source.startswith("(") else source
        return [_Factor(source, frozenset(names))] if names else []

    def expanded(node: ast.expr) -> list[list[_Factor]]:
        match node:
            case ast.BinOp(left, ast.Mult(), right):
                return [x + y for x in expanded(left) for y in expanded(right)]
            case ast.BinOp(left, ast.Div(), right):
                return [x + factor(right, "(1 / {})") for x in expanded(left)]
            case ast.BinOp(left, ast.Add() | ast.Sub(), right) if text.startswith("offset("):
                return expanded(left) + expanded(right)
            case ast.UnaryOp(ast.USub(), operand):
                return expanded(operand)
        return [factor(node)]

    call = nodes[1]  # the first node is the whole expression's wrapper
    return expanded(call.args[0]) if isinstance(call, ast.Call) and call.args else []


def _rest(product: list[_Factor], own: list[_Factor], term: Term) -> list[_Factor] | None:
    """Give what is left of a product without a term's `own` factors, or None if it is no multiple.

    A product that has the term's variables again, as its square does, changes its shape instead.
    """
    if not own or not Counter(own) <= Counter(product):
        return None
    rest = list((Counter(product) - Counter(own)).elements())
    return None if any(x.names & term.variables for x in rest) else rest


def _as_term(factors: list[_Factor], latents: Collection[str]) -> str:
    """Write a product as a formula for ``mean=``, with the latents of an exponent as they are."""
    exponent = [x for x in factors if "exp(" in x.text and not x.names.isdisjoint(latents)]
    product = [x.text for x in factors if x not in exponent]
    inside = [x for x in latents if any(x in y.names for y in exponent)]
    return " + ".join(":".join([*product, x]) for x in inside) or ":".join(product)


def _has_one_value(inputs: Inputs, name: str, width: int) -> bool:
    """Tell whether a name is no attribute that differs between the alternatives of a task."""
    if name not in inputs.values:
        return True
    return bool(inputs.values[name].groupby(inputs.rows // width).nunique().max() <= 1)


def _column(index: Index, k: int | None) -> Array:
    """Give a term's (observations, width) values."""
    return np.asarray(index.matrix[:, [k]].toarray().reshape(-1, index.width))


def _is_of_task(product: Array, column: Array) -> bool:
    """Tell whether a product is a column times one number for each observation."""
    squares = np.sum(column**2, axis=1, keepdims=True)
    ratio = np.sum(product * column, axis=1, keepdims=True) / np.where(squares > 0, squares, 1.0)
    return bool(np.allclose(product, ratio * column, rtol=1e-8, atol=0.0))

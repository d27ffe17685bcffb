"""Parse a formula into its terms with formulaic, and each factor of a term into an `Expression`."""

import re
from collections.abc import Mapping

import formulaic
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as ParsedTerm

from hcm_pymc.design.formulas.expression import Call, Expression, Name, parse_expression
from hcm_pymc.design.offsets import RowFunction
from hcm_pymc.errors import SpecificationError, show


def parse_formula(text: str, use: str) -> formulaic.SimpleFormula:
    """Parse a formula, which must be one right-hand side that keeps its constant."""
    try:
        parsed = formulaic.Formula(text)
    except Exception as error:
        raise SpecificationError(
            f"Could not read {use}, {show(text)}: {str(error).splitlines()[0]} "
            "Join terms with +, and put a name with spaces in `backticks`."
            + ' A group is a term of its own, as in "cost + (1 | zone)".' * ("|" in text)
            + ' A power goes inside I(), as in "I(time ** 0.5)".' * ("**" in text or "^" in text)
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise SpecificationError(
            f"Write {use} as one right-hand side, without ~ or |, not as {show(text)}. A group "
            'is a term of its own in parentheses, as in "cost + (1 | zone)".'
        )
    if "1" not in list(parsed):
        raise SpecificationError(
            f'Take "0 +" or "- 1" out of {use}: constants are added only where they belong. '
            "To do without one, use constants=False of Choice, or fix it at 0 with fixed=."
        )
    if re.search(r"-[\s(]*offset\(", text):
        raise SpecificationError(
            f"A minus takes a term out of a formula, so {use} would have no such offset. To "
            'subtract x, write "+ offset(-x)".'
        )
    return parsed


def _check_no_dotted_name(text: str, use: str) -> None:
    """Refuse a name such as ``hh.income`` inside a function, where Python reads the dot."""
    unquoted = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "''", text)
    # Names joined by dots, without the last if that is a method which is called.
    for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+\b(?!\())+", unquoted):
        if not name.startswith(("np.", "contr.")):
            raise SpecificationError(
                f"{show(name)} in {use} is not allowed in a formula, which reads its dot as "
                f"Python does. If it is a column, put it in backticks: `{name}`."
            )


def expression_of(factor: Factor, use: str) -> Expression:
    """Make the tree of a factor, which is a bare name or Python code."""
    if factor.eval_method.value == "lookup":
        return Name(factor.expr)
    _check_no_dotted_name(factor.expr, use)
    return parse_expression(factor.expr, use)


def columns_in(expression: Expression) -> dict[str, bool]:
    """Find the columns in an expression, and whether each is always the bare argument of C()."""
    nodes = list(expression.nodes())
    coded = [x.arguments[:1] for x in nodes if isinstance(x, Call) and x.function == "C"]
    names = [x for x in nodes if isinstance(x, Name)]
    return {x.name: coded.count((x,)) == names.count(x) for x in names}


def function_named(
    term: ParsedTerm, functions: Mapping[str, RowFunction], use: str
) -> RowFunction | None:
    """Give the function of ``terms=`` whose name a term is. Such a name may stand nowhere else."""
    for factor in (x for x in term.factors if x.eval_method.value != "literal" and functions):
        if factor.expr in functions and len(term.factors) == 1:
            return functions[factor.expr]
        called = factor.expr.partition("(")[0]
        for name in [called] if called in functions else columns_in(expression_of(factor, use)):
            if name in functions:
                raise SpecificationError(
                    f"{show(str(term))} in {use} has {show(name)} of terms=, which can only be "
                    f'added by its bare name, as in "cost + {name}". Do the rest inside its '
                    "function, which can read any column as data[name]."
                )
    return None

"""The Python that a formula may hold. It is evaluated, and may come from a stranger's file."""

import ast
import re
from typing import Any

import numpy as np

from hcm_pymc.errors import SpecificationError, show

_FUNCTIONS = {
    *("C", "I", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"),
    *("Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("log", "log10", "log2", "exp", "exp10", "exp2", "abs", "round", "int", "float"),
}
_ATTRIBUTES = {
    "np": {name for name, x in vars(np).items() if isinstance(x, np.ufunc)}
    | {"where", "select", "clip", "isin", "digitize", "round", "nan_to_num", "pi", "e", "inf"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_METHODS = {"astype", "between", "clip", "isin", "abs", "round", "where", "mask"}
_METHODS |= {"eq", "ne", "lt", "le", "gt", "ge", "mean", "median", "std", "min", "max"}
_PLAIN = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        named = isinstance(node.func, ast.Name) and node.func.id in _FUNCTIONS
        return named or isinstance(node.func, ast.Attribute)
    if isinstance(node, ast.Attribute):
        owner = node.value.id if isinstance(node.value, ast.Name) else ""
        return node.attr in _ATTRIBUTES.get(owner, _METHODS)
    return isinstance(node, _PLAIN) and not getattr(node, "id", "").startswith("__")


def parse_factor(text: str, use: str) -> tuple[list[ast.AST], dict[str, str]]:
    """Give the nodes of a factor, and the column that each stand-in for a quoted name means."""
    quoted = {f"_quoted_{k}": name for k, name in enumerate(re.findall("`([^`]*)`", text))}
    aliases = iter(quoted)
    try:
        tree = ast.parse(re.sub("`[^`]*`", lambda _: next(aliases), text), mode="eval")
        nodes: list[Any] = list(ast.walk(tree))
        wrong = [ast.unparse(node) for node in nodes if not _is_allowed(node)]
    except SyntaxError:
        nodes, wrong = [], [text]
    # A backtick inside a string would hide what follows from this parser, and not from Python's.
    strings = [x.value for x in nodes if isinstance(x, ast.Constant)]
    if any("_quoted_" in str(x) for x in strings) or ("#" in text and quoted):
        wrong.append(text)
    if wrong:
        raise SpecificationError(
            f"{show(wrong[0] or text)} in {use} is not allowed in a formula. It may hold "
            "arithmetic, comparisons, NumPy's elementwise functions and C, I, center, scale, poly "
            "and bs. Compute anything else as a column of the table."
        )
    return nodes, quoted

"""Check the Python inside a formula's terms, such as ``np.log(income)``, before it is evaluated.

A formula may come from a saved fit that somebody else made. So only the functions, attributes and
kinds of expression that are listed here are allowed. Each works on one row at a time, or summarises
a column in a way that can be fixed at the fit.
"""

import ast
import re

import numpy as np

from hcm_pymc.errors import SpecificationError, show

_FUNCTIONS = {
    *("C", "I", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs", "s"),
    *("boxcox", "offset"),
    *("Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("log", "log10", "log2", "exp", "exp10", "exp2", "abs", "round", "int", "float"),
}
# The functions and methods that summarise a column.
STATISTICS = frozenset({"mean", "median", "std", "var", "min", "max", "sum", "quantile"})
# Those whose value in one row depends on the other rows in a way that cannot be fixed.
_ACROSS_ROWS = re.compile(
    r"rank|shift|lag|diff|pct_change|roll(ing)?|cum\w+|(arg)?sort|[bf]fill|groupby|transform"
)
_ATTRIBUTES = {
    # A ufunc with a signature, such as matmul, is not elementwise.
    "np": {name for name, x in vars(np).items() if isinstance(x, np.ufunc) and not x.signature}
    | STATISTICS
    | {"where", "select", "clip", "isin", "digitize", "round", "nan_to_num", "pi", "e", "inf"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_METHODS = {"astype", "between", "clip", "isin", "abs", "round", "where", "mask"}
_METHODS |= {"eq", "ne", "lt", "le", "gt", "ge", *STATISTICS}
_PLAIN_NODES = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.UnaryOp, ast.operator, ast.unaryop, ast.cmpop),
)
_NOT_ELEMENTWISE = (ast.MatMult, ast.In, ast.NotIn, ast.Is, ast.IsNot)


def _is_allowed(node: ast.AST) -> bool:
    """Tell whether one node of a syntax tree is allowed. Its children are checked on their own."""
    if isinstance(node, ast.Call):
        named = isinstance(node.func, ast.Name) and node.func.id in _FUNCTIONS
        # np.max([x, y], axis=0) is no summary of a column; np.maximum(x, y) says it.
        is_of_list = bool(node.args) and isinstance(node.args[0], ast.List | ast.Tuple)
        if is_of_list and ast.unparse(node.func).removeprefix("np.") in STATISTICS:
            return False
        return named or isinstance(node.func, ast.Attribute)
    if isinstance(node, ast.keyword):  # these would change the data, or a transform's state
        return node.arg not in (None, "out", "inplace") and not str(node.arg).startswith("_")
    if isinstance(node, ast.BinOp | ast.Compare):
        return not any(isinstance(x, _NOT_ELEMENTWISE) for x in ast.iter_child_nodes(node))
    if isinstance(node, ast.Attribute):
        owner = node.value.id if isinstance(node.value, ast.Name) else ""
        return node.attr in _ATTRIBUTES.get(owner, _METHODS)
    return isinstance(node, _PLAIN_NODES) and not getattr(node, "id", "").startswith("__")


def parse_factor(text: str, use: str) -> tuple[list[ast.AST], dict[str, str]]:
    """Parse one factor of a term (a part between colons), and refuse what is not allowed.

    Returns all the nodes of its syntax tree, and a dict of placeholder -> column. A name in
    backticks is not Python, so it is replaced by a placeholder before parsing.
    """
    quoted = {f"_quoted_{k}": name for k, name in enumerate(re.findall("`([^`]*)`", text))}
    aliases = iter(quoted)
    code = re.sub("`[^`]*`", lambda _: next(aliases), text)
    try:
        tree = ast.parse(code, mode="eval")
        nodes = list(ast.walk(tree))
        wrong = [ast.unparse(node) for node in nodes if not _is_allowed(node)]
    except SyntaxError:
        nodes, wrong = [], [text]
    # A backtick inside a string would hide what follows from this parser, and not from Python's.
    strings = [x.value for x in nodes if isinstance(x, ast.Constant)]
    if any("_quoted_" in str(x) for x in strings) or ("#" in code and quoted):
        wrong.append(text)
    called = [ast.unparse(x.func) for x in nodes if isinstance(x, ast.Call)] if wrong else []
    for name in (x.rpartition(".")[2] for x in called if not x.startswith("contr.")):
        if _ACROSS_ROWS.fullmatch(name):
            raise SpecificationError(
                f"{name}() in {use} is not allowed in a formula, since a row's prediction would "
                "depend on the other rows. Compute it as a column of the table."
            )
    if wrong:
        raise SpecificationError(
            f"{show(wrong[0] or text)} in {use} is not allowed in a formula. It may hold "
            "arithmetic, comparisons, NumPy's elementwise functions, statistics such as x.mean(), "
            "and C, I, center, scale, poly, bs, s, boxcox and offset. Compute anything else as a "
            "column of the table."
        )
    return nodes, quoted

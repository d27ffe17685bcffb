"""A factor of a formula, such as ``np.log(cost / income)``, as a tree that can be differentiated.

The leaves are constants and names, and every other node is a `Call`. A name is anything that has a
value: a column with one for each row, or a parameter with one for all rows. Nothing in a tree tells
the two apart, so the same code gives a slope in either.

`Expression.fitted` fixes whatever looks across rows: a statistic such as ``x.mean()``, and the
state of a transform such as ``center``. In a fitted tree a row's value depends on that row alone.
"""

import ast
import builtins
import copy
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas.boxcox import boxcox
from hcm_pymc.design.formulas.derivatives import STEPS, chain_rule, is_flat
from hcm_pymc.design.formulas.syntax import STATISTICS, parse_factor
from hcm_pymc.design.formulas.transforms import (
    BASES,
    SCALINGS,
    State,
    as_floats,
    slope_of_basis,
    slope_of_scaling,
)
from hcm_pymc.errors import SpecificationError, show

# The value of each name: a column, an array or a number.
Values: TypeAlias = Mapping[str, object]
# How fast some names change, in each row or in all. The others stay as they are.
Direction: TypeAlias = Mapping[str, Array | float]

# Python's operators by their names in `ast`: the function in `operator`, and its name in NumPy.
_OPERATORS = {
    "Add": ("add", "add"), "Sub": ("sub", "subtract"), "Mult": ("mul", "multiply"),
    "Div": ("truediv", "divide"), "FloorDiv": ("floordiv", "floor_divide"),
    "Mod": ("mod", "remainder"), "Pow": ("pow", "power"), "USub": ("neg", "negative"),
    "UAdd": ("pos", "positive"), "Invert": ("invert", "invert"), "Not": ("not_", "logical_not"),
    "BitAnd": ("and_", "bitwise_and"), "BitOr": ("or_", "bitwise_or"),
    "BitXor": ("xor", "bitwise_xor"), "LShift": ("lshift", "left_shift"),
    "RShift": ("rshift", "right_shift"), "Eq": ("eq", "equal"), "NotEq": ("ne", "not_equal"),
    "Lt": ("lt", "less"), "LtE": ("le", "less_equal"), "Gt": ("gt", "greater"),
    "GtE": ("ge", "greater_equal"),
}  # fmt: skip
_NUMPY_NAMES = dict(_OPERATORS.values()) | {"abs": "absolute", "I": "positive", "float": "positive"}
# What a name means where it is called, or stands before a dot. formulaic's exp10 is x ** 10.
_NAMESPACE = {
    **TRANSFORMS,
    **{name: getattr(builtins, name) for name in ("abs", "round", "int", "float", "bool", "str")},
    "operator": operator,
    "boxcox": boxcox,
    "exp10": lambda x: np.power(10.0, x),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
}
_TYPES = ("int", "float", "bool", "str")
# The functions whose arguments after the first apply to all rows alike, such as knots or bins.
_WITH_SETTINGS = SCALINGS | BASES | {"C", "isin", "digitize"}


class Expression:
    """A node of the tree. The defaults are those of a constant."""

    def evaluate(self, values: Values) -> object:
        """Compute the value, as Python would."""
        raise NotImplementedError

    def nodes(self) -> Iterator["Expression"]:
        """Yield this node and all below it."""
        yield self

    @property
    def names(self) -> frozenset[str]:
        """The names that the value depends on."""
        return frozenset(node.name for node in self.nodes() if isinstance(node, Name))

    @property
    def is_flat(self) -> bool:
        """Whether it is a step that has no slope, such as a comparison."""
        return False

    def fitted(self, values: Values) -> "Expression":
        """Give the tree in which statistics and transforms keep what they find in `values`."""
        return self

    def slope(self, values: Values, direction: Direction) -> Array:
        """Give the derivative along a direction, in a shape that broadcasts to that of the value.

        With ``direction={"x": 1.0}`` it is the partial derivative in x. The tree must be fitted.
        """
        return np.zeros(())

    def has_step(self, names: Collection[str]) -> bool:
        """Tell whether any of `names` passes through a step, whose jump `slope` leaves out."""
        steps = (x for x in self.nodes() if isinstance(x, Call) and x.rule in STEPS)
        return any(not step.names.isdisjoint(names) for step in steps)


@dataclass(frozen=True, eq=False)
class Constant(Expression):
    """A value that is the same for any data: a number, a text, a type, or a fitted statistic."""

    value: object

    def evaluate(self, values: Values) -> object:
        """Give the value."""
        return self.value


@dataclass(frozen=True)
class Name(Expression):
    """A column or a parameter."""

    name: str

    def evaluate(self, values: Values) -> object:
        """Look the value up."""
        return values[self.name]

    def slope(self, values: Values, direction: Direction) -> Array:
        """Give the name's own entry in the direction, or 0."""
        return np.asarray(direction.get(self.name, 0.0), dtype=float)


@dataclass(frozen=True, eq=False)
class Call(Expression):
    """A function of other nodes.

    Attributes
    ----------
    function : str
        Its name, as in "center", "np.log" or "operator.add". A method of the first argument starts
        with a dot, as in ".clip".
    arguments, keywords : tuple and dict of Expression
    state : dict or None
        What a transform has learnt, once the tree is fitted.
    """

    function: str
    arguments: tuple[Expression, ...]
    keywords: Mapping[str, Expression]
    state: State | None = None

    @property
    def rule(self) -> str:
        """The name of the function in NumPy, or else its own, without what precedes a dot."""
        owner, _, name = self.function.rpartition(".")
        if owner == "np":
            return str(getattr(np, name).__name__)  # np.abs is np.absolute
        if name == "astype":
            target = [*self.arguments, *self.keywords.values()][1]
            is_float = isinstance(target, Constant) and "float" in str(target.value).lower()
            return "positive" if is_float else name
        return _NUMPY_NAMES.get(name, name)

    @property
    def is_flat(self) -> bool:
        """Whether it is a step that has no slope, such as a comparison, alone or inside I()."""
        return is_flat(self.rule) or (self.rule == "positive" and self.arguments[0].is_flat)

    def nodes(self) -> Iterator[Expression]:
        """Yield this node and all below it."""
        yield self
        for child in (*self.arguments, *self.keywords.values()):
            yield from child.nodes()

    def evaluate(self, values: Values) -> object:
        """Evaluate the arguments, and call the function."""
        return self._called(values, copy.deepcopy(self.state))

    def _called(self, values: Values, state: State | None) -> object:
        """Call the function. A transform adds to `state` what it has yet to learn."""
        arguments = [x.evaluate(values) for x in self.arguments]
        keywords = {name: x.evaluate(values) for name, x in self.keywords.items()}
        if self.function.startswith("."):
            function: Callable[..., object] = getattr(arguments.pop(0), self.function[1:])
        else:
            function = _look_up(self.function)
        return function(*arguments, **keywords, **({} if state is None else {"_state": state}))

    def fitted(self, values: Values) -> Expression:
        """Fit the arguments, and then replace a statistic by its value or let a transform learn."""
        arguments = tuple(x.fitted(values) for x in self.arguments)
        keywords = {name: x.fitted(values) for name, x in self.keywords.items()}
        call = replace(self, arguments=arguments, keywords=keywords)
        if self.rule in STATISTICS and not self.function.startswith("contr."):
            return Constant(call.evaluate(values))
        settings = [*arguments, *keywords.values()][1:] if self.rule in _WITH_SETTINGS else []
        for name in sorted(name for setting in settings for name in setting.names):
            raise SpecificationError(
                f"{self.rule}() has the column {show(name)} where it takes fixed values, so one "
                "row would depend on the others. Write the values out, as in [1, 2]."
            )
        if self.function not in SCALINGS | BASES:
            return call
        state: State = {}
        call._called(values, state)
        return replace(call, state=state)

    def slope(self, values: Values, direction: Direction) -> Array:
        """Apply the chain rule."""
        if self.names.isdisjoint(direction) or self.is_flat:
            return np.zeros(())
        if self.state is not None:
            return self._slope_of_transform(self.state, values, direction)
        rule, operands = self.operands()
        with np.errstate(all="ignore"):
            arguments = [as_floats(x.evaluate(values)) for x in operands]
            return chain_rule(rule, arguments, [x.slope(values, direction) for x in operands])

    def _slope_of_transform(self, state: State, values: Values, direction: Direction) -> Array:
        """Give the slope of a fitted transform, whose first argument alone can vary."""
        inner, *settings = self.arguments
        slope = inner.slope(values, direction)
        if self.function in SCALINGS:
            return slope_of_scaling(state, slope)

        def basis(x: Array) -> object:
            return replace(self, arguments=(Constant(x), *settings)).evaluate(values)

        return slope_of_basis(self.function, basis, state, as_floats(inner.evaluate(values)), slope)

    def operands(self) -> tuple[str, list[Expression]]:
        """Give the name of the function and its arguments, as `chain_rule` takes them."""

        def argument(position: int, *names: str, default: float = np.nan) -> Expression:
            named = [x for name, x in self.keywords.items() if name in names]
            return [*self.arguments[position : position + 1], *named, Constant(default)][0]

        first = argument(0, "a", "x", "condlist")
        match self.function:
            case ".where":
                return "select", [argument(1, "cond"), first, argument(2, "other")]
            case ".mask":
                return "select", [argument(1, "cond"), argument(2, "other"), first]
            case "np.where":
                return "select", list(self.arguments)
            case "np.select":
                lists = [x for x in (first, argument(1, "choicelist")) if isinstance(x, Call)]
                items = [item for x in lists for item in x.arguments]
                return "select", [*items, argument(2, "default", default=0.0)]
            case "np.clip" | ".clip":
                limits = argument(1, "lower", "min", "a_min"), argument(2, "upper", "max", "a_max")
                return "clip", [first, *limits]
            case "boxcox":
                return "boxcox", [first, argument(1, "power")]
            case ".astype" | "np.nan_to_num":
                return self.rule, [first]
        return self.rule, list(self.arguments)


def _look_up(name: str) -> Callable[..., object]:
    """Find what a name such as "np.log" stands for."""
    first, *attributes = name.split(".")
    found: Callable[..., object] = reduce(getattr, attributes, _NAMESPACE[first])
    return found


def parse_expression(text: str, use: str) -> Expression:
    """Make the tree of one factor of a term, and refuse what a formula may not hold."""
    nodes, quoted = parse_factor(text, use)

    def operation(symbol: ast.AST, *operands: ast.expr) -> Expression:
        function = _OPERATORS[type(symbol).__name__][0]
        return Call(f"operator.{function}", tuple(map(tree, operands)), {})

    def tree(node: ast.AST) -> Expression:
        match node:
            case ast.Expression(body):
                return tree(body)
            case ast.Constant(value):
                return Constant(value)
            case ast.Name(name):
                return Constant(_look_up(name)) if name in _TYPES else Name(quoted.get(name, name))
            case ast.Attribute(ast.Name("np" | "contr")):
                return Constant(_look_up(ast.unparse(node)))
            case ast.List(items) | ast.Tuple(items):
                return Call(type(node).__name__.lower(), tuple(map(tree, items)), {})
            case ast.UnaryOp(symbol, operand):
                return operation(symbol, operand)
            case ast.BinOp(left, symbol, right):
                return operation(symbol, left, right)
            case ast.Compare(left, symbols, others):  # 1 < x < 3 is (1 < x) & (x < 3)
                each = map(operation, symbols, [left, *others], others)
                return reduce(lambda x, y: Call("operator.and_", (x, y), {}), each)
            case ast.Call(function, given, named):
                arguments = tuple(map(tree, given))
                keywords = {str(x.arg): tree(x.value) for x in named}
                if isinstance(function, ast.Attribute) and not is_module(function.value):
                    return Call(f".{function.attr}", (tree(function.value), *arguments), keywords)
                return Call(ast.unparse(function), arguments, keywords)
        raise SpecificationError(
            f"{show(ast.unparse(node))} in {use} is a method that is not called. Add () after it."
        )

    def is_module(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in ("np", "contr")

    return tree(nodes[0])

"""Fix the statistics that a term takes over its rows, such as the mean in ``x - x.mean()``.

A prediction for one row must not depend on which other rows it is made with. So a tensor that
depends on the data, but whose shape does not change with the number of rows, is computed from the
fitted data for good. It still changes with the parameters, as the mean of a Gaussian process does.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.variable import TensorVariable

from hcm_pymc.graphs.evaluation.interpreter import operation_of
from hcm_pymc.graphs.evaluation.operations import Operation, Value

Values: TypeAlias = Mapping[Variable, Value]


class Output(NamedTuple):
    """A tensor, its shape in the fitted data, and whether that changes with the number of rows."""

    tensor: TensorVariable
    shape: tuple[int, ...]
    has_rows: bool


def substituted(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> list[TensorVariable]:
    """Copy a graph with some variables replaced. The replacements themselves are not copied."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs], strict=False)
            for old, own in zip(node.outputs, copy.outputs, strict=True):
                own.name = None  # PyMC would take it for the variable of that name
                new.setdefault(old, own)
    return [new.get(x, x) for x in outputs]


def _evaluated(nodes: Mapping[Apply, Operation], given: Values, may_fail: bool) -> Values:
    """Give the value of each variable. If nodes `may_fail`, theirs and all later are left out."""
    values = dict(given)
    for node, operation in nodes.items():
        try:
            inputs = [values[x] for x in node.inputs]
            with np.errstate(all="ignore"):
                found = operation(*inputs)
            values.update(
                zip(node.outputs, found if len(node.outputs) > 1 else [found], strict=True)
            )
        except Exception:
            if not may_fail:
                raise
    return values


def with_fitted_statistics(
    outputs: Sequence[Variable], data: Values, parameters: Values
) -> list[Output]:
    """Fix the statistics in some outputs at their values in the fitted `data`.

    `parameters` has any valid values of the graph's other inputs.
    """
    nodes = {node: operation_of(node) for node in toposort(outputs)}
    rows = len(next(iter(data.values())))
    constants = {x: x.data for x in graph_inputs(outputs) if isinstance(x, Constant)}
    fitted = _evaluated(nodes, {**constants, **data, **parameters}, may_fail=False)
    one_more = {x: np.r_[values, values[:1]] for x, values in data.items()}
    longer = _evaluated(nodes, {**constants, **one_more, **parameters}, may_fail=True)

    # The variables that depend on the data, on their values and not only their shape, and on the
    # parameters.
    of_data, of_values, of_parameters = set(data), set(data), set(parameters)
    for node in nodes:
        is_shape = isinstance(node.op, Shape | Shape_i)
        for found, passes in ((of_data, True), (of_values, not is_shape), (of_parameters, True)):
            if passes and not found.isdisjoint(node.inputs):
                found.update(node.outputs)

    def has_rows(x: Variable) -> bool:
        shape = np.shape(fitted[x])
        return shape != np.shape(longer[x]) if x in longer else rows in shape

    def as_fitted(x: Variable) -> Variable:
        if x in of_parameters:
            return substituted([x], {k: pt.constant(values) for k, values in data.items()})[0]
        return x.type.make_constant(fitted[x])

    def is_statistic(x: Variable, node: Apply | None) -> bool:
        if x not in of_data or has_rows(x):
            return False
        # The number of rows is a statistic in arithmetic, but not where it gives a tensor's shape.
        return x in of_values or node is None or isinstance(node.op, Elemwise)

    new: dict[Variable, Variable] = {}
    for node in nodes:
        keeps_rows = any(map(has_rows, node.outputs))
        fixed = [keeps_rows and is_statistic(x, node) for x in node.inputs]
        if any(fixed) or any(x in new for x in node.inputs):
            pairs = zip(node.inputs, fixed, strict=True)
            inputs = [as_fitted(x) if fix else new.get(x, x) for x, fix in pairs]
            copy = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [
        Output(
            as_fitted(x) if is_statistic(x, None) else new.get(x, x),
            np.shape(fitted[x]),
            has_rows(x),
        )
        for x in outputs
    ]

"""The decision rules of latent classes as tensors of priorities.

A class takes an available alternative of the highest priority; see `design.readers.priorities`. A
lexicographic rule is computed from the attributes, so that it follows ``pm.set_data``.
"""

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from hcm_pymc.design.readers.priorities import LexicographicRule
from hcm_pymc.graphs.equations import Graph
from hcm_pymc.graphs.generative.observed import Observed


def priorities(graph: Graph, observed: Observed) -> list[TensorVariable | None]:
    """Give each class's priorities in an outcome, by alternative and perhaps first by task.

    An ordinal outcome has them by level. They are None if all are equal.
    """
    class_units, reader = graph.core.design.class_units, graph.core.designer.classes
    assert class_units and reader
    name, classes = observed.outcome.name, reader.classes.names
    if name not in class_units.priorities:
        return [None] * len(classes)
    found: list[TensorVariable | None] = []
    for c, priority in enumerate(class_units.priorities[name]):
        own = reader.priorities[name][c].own
        if rule := class_units.rules.get((name, c)):
            found.append(_lexicographic(graph, rule))
        elif (priority != own).any():
            found.append(
                graph.data.by_level(observed.outcome.equation, f"priority_{classes[c]}", priority)
            )
        else:
            found.append(None if own.all() else pt.as_tensor(own))
    return found


def _lexicographic(graph: Graph, rule: LexicographicRule) -> TensorVariable:
    """Count the alternatives that do not beat each one, as `LexicographicRule.priorities` does."""
    comparison = pt.as_tensor(0.0)
    for attribute, sign in zip(rule.attributes, rule.signs, strict=True):
        key = sign * graph.data.matrix(attribute)[:, :, 0]
        # Entry (task, j, i) is 1 if j beats i on the first attribute in which they differ.
        differences = pt.sign(key[:, :, None] - key[:, None, :])
        comparison = pt.switch(pt.eq(comparison, 0), differences, comparison)
    return (comparison >= 0).sum(axis=2)

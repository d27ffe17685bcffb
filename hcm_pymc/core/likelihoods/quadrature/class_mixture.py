"""Move the sum over latent classes inside the integral over the latents.

The quadrature kernel only multiplies factors. So all factors inside one unit's sum over classes
(see `class_sum`) are merged into one factor, which `kernels.factors.mixture` evaluates at each
node. The factors outside the sum, such as the indicators of an attitude, stay as they are and are
evaluated once for all classes.
"""

from dataclasses import replace

import numpy as np

from hcm_pymc.core.likelihoods.class_sum import ClassSum
from hcm_pymc.core.likelihoods.factor_table import FactorTable
from hcm_pymc.core.likelihoods.indexing import starts
from hcm_pymc.kernels.factors import mixture
from hcm_pymc.kernels.factors.calling import FactorFunction

# The time to take the log of one inner factor.
_SECONDS_PER_LOG = 2e-9


def as_class_mixtures(table: FactorTable, class_sum: ClassSum) -> FactorTable:
    """Return a table with one mixture for each unit, in place of the factors that have a slot.

    It refers to ``class_sum.log_fixed`` without a copy, and so sees later edits of that.
    """
    (parts, slots), unit_count = class_sum.uses.shape, len(class_sum.person)
    # Sort the factors by unit, those outside the sum first. The inputs of a unit's factors are then
    # consecutive, and become the inputs of its mixture as they lie.
    class_unit = np.where(table.slot < 0, -1, table.slot % unit_count)
    table, class_unit = table.take(np.argsort(class_unit, kind="stable")), np.sort(class_unit)
    outside = int(np.sum(class_unit < 0))
    if outside == len(table):
        return table
    # The units that occur, the first inner factor of each, and how many it has.
    class_units, first, counts = np.unique(
        class_unit[outside:], return_index=True, return_counts=True
    )

    # After the old shapes come the header that all mixtures share, and then each mixture's shape:
    # three leading numbers, and four for each inner factor.
    header_start = len(table.shapes)
    uses = [*class_sum.uses.indptr, *class_sum.uses.indices]
    leading = np.column_stack([np.full(len(class_units), header_start), class_units, counts])
    inner = np.column_stack(
        [table.kind, table.shape_start, table.input_counts, table.slot // unit_count]
    )
    own_shapes = np.insert(inner[outside:].ravel(), np.repeat(4 * first, 3), leading.ravel())
    own_start = header_start + mixture.HEADER + len(uses)
    # `FactorTable.kernel_arguments` appends the functions' addresses, and then `log_fixed`.
    functions: tuple[FactorFunction, ...] = (*table.functions, mixture.mixture)
    end = own_start + len(own_shapes)
    header = [parts, slots, class_sum.criteria, unit_count, table.work, end, end + len(functions)]

    # The old factor with which each new one begins.
    begins = np.append(np.arange(outside), outside + first)
    return replace(
        table,
        functions=functions,
        shapes=np.concatenate([table.shapes, header, uses, own_shapes]),
        work=table.work + 2 * slots + parts,
        kind=np.append(table.kind[:outside], np.full(len(class_units), len(functions) - 1)),
        shape_start=np.append(table.shape_start[:outside], own_start + starts(3 + 4 * counts)[:-1]),
        person=table.person[begins],
        slot=np.full(len(begins), -1),
        dimension=np.maximum.reduceat(table.dimension, begins),
        seconds=np.add.reduceat(table.seconds + _SECONDS_PER_LOG * (class_unit >= 0), begins),
        first_input=table.first_input[np.append(begins, len(table))],
        log_fixed=class_sum.log_fixed,
    )

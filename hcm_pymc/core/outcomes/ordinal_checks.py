"""Refuse a scale of an ordinal or binary outcome that its other terms can undo.

Without latents or random coefficients, the answers tell only the numbers scale * (cut - index). If
the index and the gaps already give a group of persons any such numbers, nothing is left for that
group's scale. The check is of the rank of their derivatives, at arbitrary values.
"""

import numpy as np
from scipy import sparse

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.stand_ins import stand_ins
from hcm_pymc.errors import IdentificationError, listing, show

_SINGULAR = 1e-12  # an eigenvalue of the Gram matrix of unit columns below this counts as zero


def check_scale_identified(outcome: OutcomeModel, parameters: ParameterSet, shared: bool) -> None:
    """Check the coefficients of the scale. If `shared`, other items may tell the cut points."""
    equation = outcome.equation
    varies = equation.latents or equation.tastes or outcome.pools.all
    if not equation.scale or varies or any(x.offsets or x.varying for x in equation.indices):
        return
    labels, slopes = _slopes(outcome, parameters)
    known = {*outcome.cut_labels, *(x for own in outcome.gap_labels for x in own)} if shared else ()
    # A tied parameter may be identified through its partner, so it counts as known.
    kept = [
        k
        for k, x in enumerate(labels)
        if x not in parameters.fixed and x not in known and len(parameters.group[x]) == 1
    ]
    gram = (slopes[:, kept].T @ slopes[:, kept]).toarray()
    length = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    sizes, directions = np.linalg.eigh(gram / np.outer(length, length))
    shares = (directions[:, sizes < _SINGULAR] ** 2).sum(axis=1)
    idle = [labels[k] for k, share in zip(kept, shares, strict=True) if share > 1e-10]
    if scales := [x for x in idle if x in outcome.scales]:
        others = [x for x in idle if x not in scales]
        raise IdentificationError(
            f"The data cannot tell {listing(scales)} from {listing(others, 4) or 'no scale'}: the "
            f"other terms of {show(outcome.name)} can undo any change in its scale. Add a term to "
            "the formula that varies among persons with the same scale, or take a term out of "
            "scale=, the formula or thresholds=."
        )


def _slopes(outcome: OutcomeModel, parameters: ParameterSet) -> tuple[list[str], sparse.csc_array]:
    """Give labels, and the (answers * cut points, labels) derivatives over each answer's scale."""
    equation, rng = outcome.equation.taken(outcome.equation.answered), stand_ins()
    assert equation.scale

    def arbitrary(labels: list[str]) -> list[float]:
        drawn = (parameters.by_label[x].scale * rng.uniform(0.2, 0.6) for x in labels)
        return [parameters.fixed.get(x, value) for x, value in zip(labels, drawn, strict=True)]

    of_cuts, of_gaps = np.hsplit(outcome.cut_weights, [len(outcome.cut_labels)])
    matrix, ones = equation.index.matrix, np.ones((len(equation.person), 1))
    index = matrix @ np.array(arbitrary(outcome.coefficients))
    distances = of_cuts @ arbitrary(outcome.cut_labels) - index[:, None]
    # Row ``answer * cut points + k`` of each block is of that answer's cut point k.
    each_cut = np.ones((len(of_cuts), 1))
    blocks = [sparse.kron(-matrix, each_cut), sparse.csr_array(np.kron(ones, of_cuts))]
    for gap, weights in zip(outcome.gaps, of_gaps.T, strict=True):
        assert equation.thresholds
        columns = equation.thresholds.matrix[:, gap.terms].toarray()
        widths = np.exp((columns - columns.mean(axis=0)) @ arbitrary(gap.labels[1:]))[:, None]
        distances += widths * weights
        of_gap = sparse.csr_array(widths * np.hstack([ones, columns]))
        blocks.append(sparse.kron(of_gap, weights[:, None]))
    of_scale = sparse.diags_array(distances.ravel()) @ sparse.kron(equation.scale.matrix, each_cut)
    labels = [*outcome.coefficients, *outcome.cut_labels]
    labels += [*(x for own in outcome.gap_labels for x in own), *outcome.scales]
    return labels, sparse.csc_array(sparse.hstack([*blocks, of_scale]))

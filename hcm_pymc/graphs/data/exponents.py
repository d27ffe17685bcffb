"""Lay out the exponents of a choice by alternative, as its other terms are.

The likelihoods take an exponent from one alternative of each task. A graph instead computes it for
each alternative, from the very ``pm.Data`` that the utilities read.
"""

from scipy import sparse

from hcm_pymc.design.equation import Exponent, Index
from hcm_pymc.design.exponents import inputs_of_exponents


def by_alternative(index: Index, exponent: Exponent) -> Index:
    """Give an exponent's design matrix in the rows of its `index`, if it reads any data."""
    own, form = exponent.index, index.terms[exponent.terms[0]].exponent
    if index.width == 1 or not any(term.variables for term in own.terms):
        return own
    inputs = tuple(
        inner
        for outer in index.inputs
        if any(0 <= k - outer.first_term < len(outer.formula.terms) for k in exponent.terms)
        for key, inner in zip(outer.formula.exponents, inputs_of_exponents(outer), strict=True)
        if key == form
    )
    empty = sparse.csr_array((index.matrix.shape[0], len(own.terms)))
    matrix = sparse.csr_array(sum((x.placed(x.matrix(), empty.shape) for x in inputs), empty))
    varying = tuple(column for x in inputs for column in x.varying(empty.shape[0]))
    return Index(own.terms, matrix, index.width, inputs=inputs, varying=varying)

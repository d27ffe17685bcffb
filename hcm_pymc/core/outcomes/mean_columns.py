"""Write what ``mean=`` adds to a random coefficient as ordinary columns of the design matrix.

If a coefficient of cost is b + c * income + error, the index has the term c * (cost * income). In
that form the index stays linear in the parameters and the latents, as the full and the pairwise
likelihoods need, and the checks of identification can read it.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hcm_pymc.design.equation import Equation
from hcm_pymc.design.formulas.terms import Term


@dataclass(frozen=True)
class MeanTerm(Term):
    """A term times a predictor of its random coefficient. Its name is "<term>, <predictor>"."""


def with_mean_columns(equation: Equation, terms: Collection[str]) -> Equation:
    """Move the means of the random coefficients of some terms to the end of the design matrix."""
    index, observations = equation.index, len(equation.person)
    added: list[Term] = []
    columns, varying = [index.matrix], list(index.varying)
    for taste in equation.tastes:
        if taste.mean is None or taste.term not in terms:
            continue
        if taste.column is None:  # an agent effect whose constant is not in the index
            column = 1.0 * (equation.available & (np.arange(index.width) == taste.alternative))
        else:
            column = index.matrix[:, [taste.column]].toarray()
        # Each alternative of an observation gets that observation's predictors.
        kept = [j for j, x in enumerate(taste.mean.terms) if not x.is_offset]
        predictors = taste.mean.matrix[np.repeat(np.arange(observations), index.width)][:, kept]
        columns.append(sparse.diags_array(column.ravel()) @ predictors)
        for j, predictor in enumerate(taste.mean.terms[j] for j in kept):
            for own in (x for x in index.varying if x.term == taste.column):
                product = own.scaled(predictors[:, [j]].toarray()[:, 0])
                varying.append(replace(product, term=len(index.terms) + len(added)))
            variables = taste.of.variables | predictor.variables
            added.append(MeanTerm(f"{taste.term}, {predictor.name}", predictor.latents, variables))
    matrix = sparse.csr_array(sparse.hstack(columns, format="csr"))
    return replace(
        equation,
        index=replace(index, terms=(*index.terms, *added), matrix=matrix, varying=tuple(varying)),
        tastes=tuple(x._replace(mean=None) if x.term in terms else x for x in equation.tastes),
    )

"""Make the equation of an outcome for persons who have not been asked it yet.

New persons can be scored from their indicators alone. An outcome without answers adds nothing to
their likelihood, so their table need not have its predictors, such as the attributes of a choice.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.tables.survey import Source
from hcm_pymc.spec.membership import ChoiceSets
from hcm_pymc.spec.model import ModelSpec


def needs_tasks(spec: ModelSpec) -> bool:
    """Tell whether what is available in a task bears on the class, even without an answer."""
    if spec.classes is None:
        return False
    # A class that takes only some alternatives cannot hold a person who lacks them.
    is_limited = any(x.availability_varies for x in spec.outcomes) and spec.classes.has_rules
    return is_limited or isinstance(spec.classes.membership, ChoiceSets)


def without_tasks(fitted: Equation, source: Source) -> Equation:
    """Give the terms of a fitted equation to the observations of `source`, with no answers."""
    count = len(source.units)

    def blank(index: Index) -> Index:
        # Each term is 1 in the first row, since a column of zeros marks a term that is ignored.
        terms = np.arange(len(index.terms))
        entries = np.ones(len(terms)), (np.zeros_like(terms), terms)
        return replace(index, matrix=sparse.csr_array(entries, (count * index.width, len(terms))))

    return replace(
        fitted,
        units=source.units,
        person=source.person[source.units.first_row],
        index=blank(fitted.index),
        answers=np.full(count, np.nan),
        available=np.ones((count, fitted.index.width), dtype=bool),
        scale=fitted.scale and blank(fitted.scale),
        thresholds=fitted.thresholds and blank(fitted.thresholds),
    )

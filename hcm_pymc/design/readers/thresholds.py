"""Read ``thresholds=``, the predictors of the gaps between an ordinal outcome's cut points.

One formula serves all gaps. A dict has a formula for each gap that it names, by the number of the
cut point above the gap. The columns of those formulas stand side by side in one design matrix, and
each term has that number in place of an alternative, as in "age@2".
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from scipy import sparse

from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.functions import Functions
from hcm_pymc.design.inputs import Inputs
from hcm_pymc.design.readers.index import read_index
from hcm_pymc.design.tables.layout import Grouping
from hcm_pymc.design.tables.table import Table
from hcm_pymc.errors import SpecificationError, listing, show, unavailable
from hcm_pymc.spec.ordered import Ordinal


def threshold_formulas(
    spec: Ordinal, levels: int, latents: Collection[str], functions: Functions
) -> dict[int | None, Formula]:
    """Give the formulas that have terms, by the number of their gap, or None for all gaps."""
    given, gaps = spec.thresholds, spec.free_gaps(levels)
    formulas: dict[int | None, Formula] = {}
    for k, text in given.items() if isinstance(given, Mapping) else [(None, given)]:
        use = f"thresholds{'=' if k is None else [k]} of {show(spec.label)}"
        formula = Formula(text, use, latents, functions)
        formula.refuse_additions()
        if formula.latents:
            raise unavailable(f"A latent in {use}", "Put it in the outcome's formula.")
        if formula.variables and not gaps:
            raise SpecificationError(
                f"{use} moves the gaps between cut points, but {levels} levels leave no gap. Put "
                "its terms in the outcome's formula."
            )
        if k is not None and k not in gaps:
            raise SpecificationError(f"{use} {_why_no_gap(spec, k, levels, gaps)}")
        if formula.variables:
            formulas[k] = formula
    return formulas


def _why_no_gap(spec: Ordinal, k: int, levels: int, gaps: Sequence[int]) -> str:
    """End the message that refuses covariates for cut point k."""
    keys = f"The keys can be {listing(gaps)}."
    if not 1 <= k < levels:
        return f"is no cut point: those of {levels} levels are numbered 1 to {levels - 1}. {keys}"
    if spec.has_symmetric_cuts:
        cause = "is always 0" if 2 * k == levels else f"mirrors cut point {levels - k}"
        return f"cannot have covariates, since with symmetric cuts it {cause}. {keys}"
    return (
        "cannot have covariates, since the first cut point has no gap below it. A term in the "
        f"outcome's formula moves all cut points, the first included. {keys}"
    )


def read_thresholds(
    table: Table, units: Grouping, formulas: Mapping[int | None, Formula]
) -> Index | None:
    """Evaluate the formulas of `threshold_formulas` as one design matrix, if there are any."""
    each = {k: read_index(table, units, x, (), constant=False) for k, x in formulas.items()}
    if None in each or not each:
        return each.get(None)
    terms, inputs = list[Term](), list[Inputs]()
    for k, index in each.items():
        inputs += [replace(x, first_term=len(terms)) for x in index.inputs]
        terms += [replace(term, alternative=k) for term in index.terms]
    matrix = sparse.hstack([x.matrix for x in each.values()], format="csr")
    return Index(tuple(terms), matrix, inputs=tuple(inputs))

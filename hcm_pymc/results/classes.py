"""What a fit says about its latent classes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.readers.single import read_index
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.core.model import Graph
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.comparison.criteria import criteria
from hcm_pymc.spec.outcomes import check_formula

# A class with fewer expected members is empty.
_FEWEST = 2.0
# Classes are alike if no parameter differs by more than so many sds, or so much of its usual size.
_ALIKE_SDS, _ALIKE_SIZE = 1.5, 0.01


def of_classes(graph: Graph) -> ClassGraph:
    """Refuse a model that has none."""
    if not isinstance(graph, ClassGraph):
        raise SpecificationError("This model has no classes. hcm.LatentClass makes one that has.")
    return graph


def probabilities(graph: ClassGraph, points: Array, data: Any, posterior: bool) -> pd.DataFrame:
    """Average the class probabilities over values of the parameters."""
    design = graph.design if data is None else graph.designer.whole(data, posterior)
    assert design.sites
    if posterior and data is not None:
        graph.check_answers(design)
    mean = sum(graph.class_probabilities(design, points, posterior)) / len(points)
    return pd.DataFrame(mean, design.sites.ids, pd.Index(graph.classes.names, name="class"))


def _weights(graph: ClassGraph) -> Array:
    assert graph.design.sites
    return graph.design.weights[graph.design.sites.person]


def shares(graph: ClassGraph, estimate: Estimate, draws: Array, posterior: Array) -> pd.DataFrame:
    """Tabulate the size of each class."""
    drawn, weights = graph.class_shares(draws), _weights(graph)
    low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
    columns = {
        "share": graph.class_shares(estimate.point[None])[0] if estimate.is_mode else drawn.mean(0),
        "sd": drawn.std(axis=0),
        "2.5%": low,
        "97.5%": high,
        "assigned": np.bincount(posterior.argmax(axis=1), weights, len(low)) / weights.sum(),
    }
    return pd.DataFrame(columns, pd.Index(graph.classes.names, name="class"))


def profiles(graph: ClassGraph, posterior: pd.DataFrame, formula: str | None) -> pd.DataFrame:
    """Give the mean of some terms in each class, and in all."""
    check_formula("The argument of class_profiles", formula)
    assert graph.design.sites
    columns: dict[str, Array] = {}
    if formula is None:
        indices = [x.index for x in graph.design.sites.criteria]
    else:
        people, parsed = graph.designer.people(), Formula(formula, "class_profiles", ())
        index = read_index(people.table, people.units, parsed, (), constant=False)
        indices = [index.taken(graph.design.sites.person)]
    for index in indices:
        columns |= dict(_observed(index))
    if not columns:
        raise SpecificationError(
            'Membership has no observed terms. Name some, as in class_profiles("age + income").'
        )
    weights = posterior.assign(all=1.0).mul(_weights(graph), axis=0)
    means = np.array(list(columns.values())) @ (weights / weights.sum()).to_numpy()
    return pd.DataFrame(means, pd.Index(columns, name="term"), weights.columns)


def _observed(index: Index) -> Iterator[tuple[str, Array]]:
    for k, term in enumerate(index.terms):
        if not term.is_constant and not term.latents:
            column = index.matrix[:, [k]].toarray().reshape(-1, index.width).sum(axis=1)
            yield term.name.partition("@")[0], column


def entropy(graph: ClassGraph, posterior: Array) -> float:
    """Give 1 less the mean entropy of the posteriors, as a share of the greatest."""
    mean = np.average(entr(posterior).sum(axis=1), weights=_weights(graph))
    return 1.0 - float(mean) / math.log(max(posterior.shape[1], 2))


def doubts(graph: Graph, estimate: Estimate) -> Iterator[str]:
    """Name the classes that the analyst asked for, and that are empty or alike."""
    if not isinstance(graph, ClassGraph) or not graph.class_spec.protocols:
        return
    names, weights = graph.classes.names, _weights(graph)
    posterior = next(graph.class_probabilities(graph.design, estimate.point[None], True))
    members = weights @ posterior / weights.mean()
    if empty := [x for x, count in zip(names, members, strict=True) if count < _FEWEST]:
        yield f"The class {listing(empty)} is empty or nearly so. Fit the model without it."
    draws, sizes = (
        estimate.draws.reshape(-1, len(estimate.point)),
        [p.scale for p in graph.parameters],
    )
    for a, b, first, second in graph.relabelling.alike_in_form():
        gap = np.abs(estimate.point[first] - estimate.point[second])
        spread = _ALIKE_SDS * (draws[:, first] - draws[:, second]).std(axis=0)
        is_alike = (gap <= np.maximum(spread, _ALIKE_SIZE * np.take(sizes, first))).all()
        if is_alike and not {names[a], names[b]} & set(empty):
            yield (
                f"The classes {show(names[a])} and {show(names[b])} are duplicates: no parameter "
                "clearly differs between them. Fit the model with fewer classes."
            )


def compare_classes(fits: Iterable[Any] | Mapping[Any, Any]) -> pd.DataFrame:
    """Tabulate fits of `LatentClass` to the same answers, such as with 1, 2 and 3 classes.

    The lowest BIC, whose sample size is the number of persons, is the usual choice. The criteria
    are taken at `Fit.params`, so they are meant for "ml" and "map".

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> items = hcm.Ordinal(["Mobil14", "Mobil16", "Mobil17"], missing=[-2, -1, 6])
    >>> trips = hcm.datasets.load_optima()
    >>> models = [hcm.LatentClass(trips, classes=k, indicators=items, person="ID") for k in (1, 2)]
    >>> fits = [model.fit("map", random_seed=1, progressbar=False) for model in models]
    >>> int(compare_classes(fits)["BIC"].idxmin())
    2
    """
    each = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not each or not all(hasattr(fit, "class_shares") for fit in each):
        raise SpecificationError("compare_classes takes a list or a dict of fits of LatentClass.")
    graphs, rows = [of_classes(fit._graph) for fit in each], []
    if len({_fingerprint(graph) for graph in graphs}) > 1:
        raise SpecificationError(
            "The fits are of different answers, persons or weights, so their likelihoods do not "
            "compare. Fit them all to the same outcomes and indicators of the same data."
        )
    for fit, graph in zip(each, graphs, strict=True):
        found = criteria(fit)
        rows.append(
            {
                "classes": len(graph.classes.names),
                "parameters": found["parameters"],
                "loglik": fit.loglik,
                "AIC": found["aic"],
                "BIC": found["bic"],
                "entropy": fit.entropy(),
                "smallest share": graph.class_shares(fit.params.to_numpy()[None]).min(),
                "converged": fit.converged,
            }
        )
    table = pd.DataFrame(rows)
    return table.set_axis(list(fits)) if isinstance(fits, Mapping) else table.set_index("classes")


def _fingerprint(graph: Graph) -> tuple[bytes, ...]:
    """Describe the answers in a way that no order of rows or of alternatives changes."""
    counts = (np.unique(x.answers, return_counts=True)[1] for x in graph.design.equations.values())
    return np.sort(graph.design.weights).tobytes(), *sorted(np.sort(x).tobytes() for x in counts)

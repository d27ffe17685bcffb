"""Information criteria and likelihood-ratio tests, in forms that hold for composite likelihoods."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from threadpoolctl import threadpool_limits

from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.core.model import Graph
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.inference.optimizer import curvature
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.godambe import power
from hcm_pymc.results.prediction.predict import main_outcomes

if TYPE_CHECKING:
    from hcm_pymc.results.fit import Fit

_FLAT = 1e-2


class Sandwich(NamedTuple):
    """H^-1 and H^-1 J H^-1 over all the parameters, and the trace of J H^-1."""

    naive: Array
    covariance: Array
    penalty: float


def sandwich(graph: Graph, estimate: Estimate) -> Sandwich:
    """Measure a composite likelihood at the estimate. A flat direction counts for nothing."""
    posterior = Posterior(graph, use_priors=False)
    point = posterior.locate(estimate.point)
    with threadpool_limits(1, "blas"):
        values, vectors = curvature(posterior, point, posterior(point)[1])
        root = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
        least = graph.likelihood.least_spread
        filling = power(root.T @ posterior.score_variance(point) @ root, 1.0, least)
    root = posterior.jacobian(point) @ root
    return Sandwich(root @ root.T, root @ filling @ root.T, float(np.trace(filling)))


def criteria(fit: "Fit", persons: float | None = None) -> dict[str, float]:
    """Give AIC and BIC, or their composite forms (Varin and Vidoni 2005; Gao and Song 2010)."""
    graph, names = fit._graph, ("aic", "bic")
    effective: float = len(graph.parameters.free)
    found = {"loglik": fit.loglik, "parameters": effective}
    if graph.likelihood.is_composite:
        effective, names = fit._sandwich.penalty, ("clic", "clbic")
        found["effective_parameters"] = effective
    penalties = (2.0, np.log(persons or graph.design.weights.sum()))
    return found | {
        k: x * effective - 2 * fit.loglik for k, x in zip(names, penalties, strict=True)
    }


def check_same_answers(graphs: dict[str, Graph], choices_only: bool = False) -> None:
    """Refuse models, by name, that explain other answers. The order of the levels may differ."""
    (first, one), *others = graphs.items()
    for name, other in others:
        both, (a, b) = f"{first} and {name}", (one.design, other.design)
        names = [
            set(main_outcomes(x) if choices_only else x.design.equations) for x in (one, other)
        ]
        if odd := sorted(names[0] ^ names[1]):
            raise SpecificationError(
                f"{both} explain different outcomes: only one has {listing(odd)}. Compare the same "
                "choices alone, by hcm.non_nested_test, fit.measures() or fit.score(held_out)."
            )
        for x, y in ((a.equations[key], b.equations[key]) for key in sorted(names[0])):
            if not x.has_answers_of(y) or not np.array_equal(
                a.weights[x.person], b.weights[y.person]
            ):
                raise SpecificationError(
                    f"{both} were fitted to other data: the answers to {show(x.name)}, or their "
                    "weights, differ. Fit both to the same rows, in the same order."
                )


def check_alike(graphs: dict[str, Graph]) -> None:
    """Refuse models, by name, whose log-likelihoods are not on one scale."""
    check_same_answers(graphs)
    (first, one), *others = graphs.items()
    for name, other in others:
        both, (a, b) = f"{first} and {name}", (one.design, other.design)
        if one.likelihood.is_composite != other.likelihood.is_composite:
            way_out = "pairs=" if one.spec.spatial or other.spec.spatial else "likelihood="
            raise SpecificationError(
                f"Of {both}, one has a composite likelihood and one a full one, which are on "
                f"different scales. Give both models the same {way_out}."
                + " The one with a lag has its own in model.pairs."
                * (way_out == "pairs=")
            )
        if one.likelihood.is_composite and len(a.weights) != len(b.weights):
            raise SpecificationError(
                f"{both} pair the answers of other persons. Give both the same person=."
            )
        pairs = [x.space.pairs if x.space else np.zeros((0, 2)) for x in (a, b)]
        if not np.array_equal(pairs[0], pairs[1]):
            raise SpecificationError(
                f"{both} use different pairs of units, so their composite likelihoods are on "
                "different scales. Define one with pairs=other.pairs, from the other model."
            )


def restrictions(small: Graph, large: Graph) -> tuple[Array, Array]:
    """Write the smaller model as ``matrix @ parameters = values`` in the larger one's."""
    few, many = small.parameters, large.parameters
    # Plain cut points are generalized ones without slopes.
    twins = {x.name: x for x in small.outcomes if x.equation.levels and not x.equation.thresholds}
    same = {
        gap[0]: f"{x.name}_cut[{k}]"
        for x in large.outcomes
        if x.name in twins
        for k, gap in enumerate(getattr(x, "gaps", ()), 2)
    }
    # A correlation within a choice has another label once correlate= links that choice.
    same |= {x: name for name, x in large.correlated.aliases.items() if x and name in few.position}
    rows, values, unit = [], [], np.eye(len(many.labels))
    for label in many.free:
        own = same.get(label, label)
        if own in few.free:
            continue
        is_tied = own in few.group and own not in few.fixed
        leader = few.group[own][0] if is_tied else None
        rows.append(
            unit[many.position[label]]
            - (unit[many.position[leader]] if leader in many.position else 0)
        )
        values.append(few.fixed.get(own, float(many.by_label[label].role == "nest")))
    kept = {same.get(label, label) for label in many.labels if label not in many.fixed}
    if (extra := [x for x in few.free if x not in kept]) or not rows:
        cause = f"it has {listing(extra)}, which the larger lacks" if extra else "they are the same"
        raise SpecificationError(
            f"The smaller model is not a special case of the larger: {cause}. For models that are "
            "not nested, use hcm.compare."
        )
    return np.array(rows), np.array(values)


def ratio_test(
    gain: float, gap: Array, matrix: Array, spread: Sandwich | None
) -> "pd.Series[float]":
    """Refer twice the gain to a chi-square, scaled as by Chandler and Bate (2007) if composite."""
    factor = 1.0
    if spread is not None:
        robust, naive = (
            gap @ np.linalg.lstsq(matrix @ x @ matrix.T, gap, rcond=None)[0]
            for x in (spread.covariance, spread.naive)
        )
        factor = float(robust / naive) if naive > 0 else 1.0
    statistic = 2 * gain * factor
    found = {"statistic": statistic, "df": len(gap), "p_value": chdtrc(len(gap), statistic)}
    return pd.Series(found | {"adjustment": factor}, name="likelihood ratio test")

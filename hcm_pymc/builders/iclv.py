"""The builder of integrated choice and latent variable models (ICLV)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from hcm_pymc.builders.markers import read_markers, warn_of_fixed_loadings
from hcm_pymc.builders.model import Model
from hcm_pymc.builders.priors import read_parameter_priors, read_priors
from hcm_pymc.builders.signature import builder
from hcm_pymc.builders.terms import Terms, read_terms
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import check_option
from hcm_pymc.results.arguments import Params, Ties
from hcm_pymc.spec.model import ModelSpec, Options, groups_of, outcome_list, read_latents, read_skew
from hcm_pymc.spec.outcomes import Outcome


@builder
class ICLV(Model):
    """Latent attitudes, measured by indicators, that enter the utilities of a choice.

    A latent is a linear function of its causes, without a constant, plus an error of scale 1. Its
    sign is such that its first indicator loads positively. A marker sets its scale and its sign.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames
        The survey. Several tables are joined on `person`, such as one of people and one for each
        experiment.
    latents : dict
        For the name of each latent, the formula of its causes, or None. Any formula may use these
        names, the formulas of the other latents too.
    indicators : outcome or list of outcomes
        The items that measure the latents. Each is observed once a person, however many of their
        rows repeat it.
    choice : outcome or list of outcomes, optional
        What the latents explain. Each is observed once a task. Without one, the model is a factor
        analysis.
    skew : bool or list of str
        Makes the errors of all latents, or of those named, multivariate skew-normal.
    correlated : bool
        Whether the errors of the latents are correlated.
    correlate : list of pairs, optional
        Probit or continuous indicators whose measurement errors correlate.
    markers : dict, optional
        For each named latent, an indicator whose loading is fixed at 1, or at its value in `fixed`.
        The sd of that latent's error is then estimated, as ``latent_sd[name]``.
    person, weights, priors, fixed, tied, likelihood, mvncd, grid_nodes, sobol_points, terms,
    parameters, bounds
        See `Model`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> model = hcm.ICLV(
    ...     hcm.datasets.load_optima(),
    ...     latents={"car_lover": "male + cars_2plus"},
    ...     indicators=hcm.Ordinal(
    ...         ["Mobil14", "Mobil16", "Mobil17"], "car_lover", missing=[-2, -1, 6]
    ...     ),
    ...     choice=hcm.Choice(
    ...         "Choice",
    ...         specific={"pt": "time_pt", "car": "time_car + car_lover", "slow": "distance"},
    ...         alternatives={0: "pt", 1: "car", 2: "slow"},
    ...         kernel="probit",
    ...     ),
    ...     person="ID",
    ... )
    >>> print(model.fit("map", progressbar=False).params["Choice_coef[car_lover@car]"] > 0)
    True
    """

    def __init__(
        self,
        data: Data,
        *,
        latents: Mapping[str, str | None],
        indicators: Outcome | Iterable[Outcome],
        choice: Outcome | Iterable[Outcome] | None = None,
        skew: bool | Iterable[str] = False,
        correlated: bool = True,
        correlate: Iterable[tuple[str, str]] = (),
        markers: Mapping[str, str] | None = None,
        person: str | None = None,
        weights: str | None = None,
        priors: Mapping[str, object] | None = None,
        fixed: Params | None = None,
        tied: Ties | None = None,
        likelihood: str = "auto",
        mvncd: str = "auto",
        grid_nodes: int | None = None,
        sobol_points: int | None = None,
        terms: Terms | None = None,
        parameters: Mapping[str, object] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        options = Options(
            person,
            weights,
            read_priors(priors),
            fixed,
            tied,
            likelihood,
            mvncd,
            grid_nodes,
            sobol_points,
            read_terms(terms),
            read_parameter_priors(parameters),
            bounds,
        )
        check_option("correlated", correlated, [True, False])
        latents = read_latents(latents)
        items, outcomes = outcome_list("indicators", indicators), outcome_list("choice", choice)
        skewed, pairs = read_skew(skew, latents), groups_of(correlate)
        marked = read_markers(markers, latents)
        spec = ModelSpec(
            items, outcomes, latents, correlated, options, skewed, pairs, markers=marked
        )
        super().__init__(data, spec)
        warn_of_fixed_loadings(self.core)

"""The result of every fitting method."""

from functools import cached_property
from typing import Any

import pandas as pd

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.inference.accuracy import Checked
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.checks import check as checks
from hcm_pymc.results.comparison import criteria
from hcm_pymc.results.prediction import individual
from hcm_pymc.results.checks import replicate
from hcm_pymc.results.effects import scenarios
from hcm_pymc.results.effects import spatial
from hcm_pymc.results.effects import surplus
from hcm_pymc.results.effects import valuation
from hcm_pymc.results import classes, idata, report, resampling
from hcm_pymc.results.effects import elasticities as effects
from hcm_pymc.results.comparison import measures as scores
from hcm_pymc.results.prediction import predict as predictions
from hcm_pymc.results import summary as summaries
from hcm_pymc.results.intervals import Sample
from hcm_pymc.results.plots import estimates, paths, ppc
from hcm_pymc.results.storage import file


class Fit:
    """A fitted model. Printing it gives the summary, under a few lines on the fit itself.

    Attributes
    ----------
    model
        The model that was fitted.
    method : str
        "ml", "map", "advi" or "nuts".
    likelihood : str
        The likelihood that was used, which tells what "auto" chose.
    loglik : float
        The log-likelihood at `params`; under "pairwise", the composite one.
    loglik_error : (float, float)
        How far `loglik` lies above the exact log-likelihood, and the standard error of that,
        from a finer rule or method. Both are 0 if nothing is approximated.
    problems : tuple of str
        Why the fit has not converged, and what to try; empty if it has.
    """

    def __init__(self, model: Any, estimate: Estimate, checked: Checked) -> None:
        self.model, self._graph, self._estimate, self._checked = (
            model,
            model._graph,
            estimate,
            checked,
        )
        self.method, self.problems = estimate.method, estimate.problems
        self.likelihood = self._graph.likelihood.name
        self.loglik, self.loglik_error = checked.loglik, checked.accuracy

    predict = predictions.predict
    latent_scores = individual.latent_scores
    individual_tastes = individual.individual_tastes
    shares = scenarios.shares
    scenario = scenarios.scenario
    treatment_effects = scenarios.treatment_effects
    elasticities = effects.elasticities
    marginal_effects = effects.marginal_effects
    wtp = valuation.wtp
    discount_rate = valuation.discount_rate
    consumer_surplus = surplus.consumer_surplus
    check = checks.check
    measures = scores.measures
    score = scores.score
    cross_validate = scores.cross_validate
    bootstrap = resampling.bootstrap
    plot_ppc = ppc.plot_ppc
    plot_coefficients = estimates.plot_coefficients
    plot_latents = estimates.plot_latents
    plot_classes = estimates.plot_classes
    plot_scenario = estimates.plot_scenario
    to_html = _repr_html_ = report.to_html
    to_latex = report.to_latex
    save = file.save

    def __repr__(self) -> str:
        return report.to_text(self)

    @property
    def params(self) -> "pd.Series[float]":
        """The mode ("ml", "map") or the posterior mean, by label, fixed parameters included."""
        return self.summary()["estimate"]

    @property
    def converged(self) -> bool:
        """Whether the fit is a true mode, has a settled ELBO, or passes the checks of NUTS."""
        return not self.problems

    @cached_property
    def idata(self) -> Any:
        """The draws, for ArviZ and PyMC. For "ml" and "map" they are normal around the mode."""
        return compat.inference_data(idata.groups(self._graph, self._estimate))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimate, sd and interval of each parameter; for NUTS, R-hat and ESS too.

        For "ml" and "map", `sd` is the standard error from the Hessian and the interval is
        Wald's; `robust_sd` is the sandwich, clustered by person, which ``fit(se="robust")`` puts
        in the place of `sd`. A pairwise likelihood always has the sandwich, and skewed latents
        widen the intervals that depend on them. Under the other methods they have equal tails.
        """
        return summaries.table(self._graph, self._estimate, prob)

    @property
    def _refitting(self) -> str:
        """The quickest method that estimates what this one did."""
        return "nuts" if self._graph.is_augmented else "ml" if self.method == "ml" else "map"

    def _points(self, draws: int) -> Array:
        return replicate.points(self._estimate, draws)

    def _sample(self, draws: int, prob: float) -> Sample:
        return Sample.of(self._estimate, draws, prob)

    def class_probabilities(
        self, data: Any = None, *, posterior: bool = True, draws: int = 100
    ) -> pd.DataFrame:
        """Give the probability of each class: a row a person, or a task if each has its own class.

        They are given all of the person's answers, or with ``posterior=False`` the predictors
        alone. `data` and `draws` are as for `predict`.
        """
        graph = classes.of_classes(self._graph)
        return classes.probabilities(graph, self._points(draws), data, posterior)

    @cached_property
    def _members(self) -> pd.DataFrame:
        return self.class_probabilities()

    def class_shares(self, *, draws: int = 200) -> pd.DataFrame:
        """Tabulate each class's `share` of the sample, with its sd and interval.

        `assigned` is the share for whom it is the likeliest, given their answers.
        """
        graph, drawn = classes.of_classes(self._graph), replicate.thinned(self._estimate, draws)
        return classes.shares(graph, self._estimate, drawn, self._members.to_numpy())

    def class_profiles(self, formula: str | None = None) -> pd.DataFrame:
        """Give the mean in each class of the terms of membership, or of a formula of the person."""
        return classes.profiles(classes.of_classes(self._graph), self._members, formula)

    def entropy(self) -> float:
        """Tell how sharply the answers sort people into classes, from 0 (not at all) to 1."""
        return classes.entropy(classes.of_classes(self._graph), self._members.to_numpy())

    @cached_property
    def _sandwich(self) -> criteria.Sandwich:
        return criteria.sandwich(self._graph, self._estimate)

    @cached_property
    def _choice_measures(self) -> dict[str, float]:
        return scores.choice_measures(self)

    def spatial_effects(self, *, draws: int = 200, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's mean effect on the propensity, and on the probability of each level.

        The "direct" effect is the slope in a unit's own value, with the echo from its neighbours
        and any move of its cut points. The "spillover" is the slope in all the others' values,
        and the "total" in everyone's (LeSage and Pace 2009).
        """
        return spatial.effects(spatial.of_space(self._graph), self._sample(draws, prob))

    def plot_map(self, what: str = "prediction", *, level: Any = None, ax: Any = None) -> Any:
        """Map each unit's "prediction" or "residual": of one `level`, or of the level's number.

        Returns the Matplotlib figure.
        """
        graph = spatial.of_space(self._graph)
        return spatial.plot_map(graph, self.predict().to_numpy(), what, level, ax)

    def posterior_predictive(self, draws: int = 200, *, random_seed: Any = None) -> Any:
        """Simulate the survey again for each of `draws` posterior draws.

        Returns
        -------
        xarray.Dataset
            A variable for each outcome, over ("draw", "task") or, for an indicator,
            ("draw", "person"). With several tables, "task" starts with the key of one. A ranking
            has a further dimension for the alternatives. Answers are
            coded as in the data, and NaN where it has none.
        """
        surveys = replicate.replicates(self._graph, self._estimate, draws, random_seed)
        return replicate.as_dataset(self._graph, surveys)

    def plot_paths(self, *, ax: Any = None) -> Any:
        """Draw the path diagram, with the estimates. Returns the Matplotlib figure."""
        return paths.plot_paths(self._graph, self.params.to_dict(), ax)

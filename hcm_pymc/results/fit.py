"""The result of every fitting method."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.errors import ConvergenceWarning, warn
from hcm_pymc.graph.graph import Graph
from hcm_pymc.inference.accuracy import check
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results import classes, criteria, idata, plots, predict, replicate, spatial, summary
from hcm_pymc.results.intervals import Sample
from hcm_pymc.results.latent_scores import latent_scores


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

    def __init__(self, model: Any, graph: Graph, estimate: Estimate) -> None:
        for doubt in classes.doubts(graph, estimate):
            warn(doubt, ConvergenceWarning)
            estimate = replace(estimate, notes=(doubt, *estimate.notes))
        self.model, self._graph, self._estimate = model, graph, estimate
        self.method, self.problems = estimate.method, estimate.problems
        self.likelihood = graph.likelihood.name
        self._checked = check(graph, estimate)
        self.loglik, self.loglik_error = self._checked.loglik, self._checked.accuracy

    def __repr__(self) -> str:
        title = type(self.model).__name__
        return summary.report(title, self._graph, self._estimate, self._checked)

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
        return idata.to_idata(self._graph, self._estimate)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimate, sd and interval of each parameter; for NUTS, R-hat and ESS too.

        For "ml" and "map", `sd` is the standard error from the Hessian and the interval is
        Wald's; `robust_sd` is the sandwich, clustered by person, which ``fit(se="robust")`` puts
        in the place of `sd`. A pairwise likelihood always has the sandwich, and skewed latents
        widen the intervals that depend on them. Under the other methods they have equal tails.
        """
        return summary.table(self._graph, self._estimate, prob)

    def predict(
        self, data: Any = None, outcome: Any = None, *, given: Any = None, draws: int = 200
    ) -> pd.DataFrame:
        """Predict an outcome from the predictors alone, with the latents integrated out.

        Parameters
        ----------
        data : DataFrame or dict of DataFrames, optional
            Laid out as the model's own, which is the default. It needs no response columns.
        outcome : str or list of str, optional
            By default, the one outcome that is not an indicator. Several get joint probabilities.
            Any outcome that causes one is summed out, so a change in `data` passes through it.
        given : str or list of str, optional
            Outcomes or indicators on whose answers in `data` the prediction is conditional.
        draws : int
            "advi" and "nuts" average over this many draws; "ml" and "map" use the mode.

        Returns
        -------
        DataFrame
            A row a task, and the probability of each alternative or level; for a ranking,
            that of coming first; for a number or a count, its mean.
        """
        return predict.predict(self._graph, self._points(draws), data, outcome, given)

    def latent_scores(self, data: Any = None, *, draws: int = 100) -> pd.DataFrame:
        """Give the mean of each latent, given a person's causes and all their answers.

        A row is a person. `data` and `draws` are as for `predict`, but `data` needs its answers.
        """
        return latent_scores(self._graph, self._points(draws), data)

    def _points(self, draws: int) -> Array:
        estimate = self._estimate
        return estimate.point[None] if estimate.is_mode else replicate.thinned(estimate, draws)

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

    def measures(self) -> "pd.Series[float]":
        """Give the log-likelihood and the information criteria, of which less is better."""
        graph, count = self._graph, len(self._graph.parameters.free)
        effective = self._sandwich.penalty if graph.likelihood.is_composite else count
        found = {"loglik": self.loglik, "parameters": count, "effective_parameters": effective}
        return pd.Series(found | criteria.criteria(graph, self.loglik, effective))

    def spatial_effects(self, *, draws: int = 200, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's mean effect on the propensity, and on the probability of each level.

        The "direct" effect is the slope in a unit's own value, with the echo from its neighbours
        and any move of its cut points. The "spillover" is the slope in all the others' values,
        and the "total" in everyone's (LeSage and Pace 2009).
        """
        return spatial.effects(
            spatial.of_space(self._graph), Sample.of(self._estimate, draws, prob)
        )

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
        return replicate.posterior_predictive(self._graph, self._estimate, draws, random_seed)

    def plot_ppc(
        self, outcome: Any = None, *, draws: int = 200, ax: Any = None, random_seed: Any = None
    ) -> Any:
        """Plot the observed shares of answers against those of simulated surveys.

        `outcome` is a name or a list, by default all; `ax` holds an Axes for each.
        Returns the Matplotlib figure.
        """
        replicates = replicate.replicates(self._graph, self._estimate, draws, random_seed)
        return plots.plot_ppc(self._graph, replicates, outcome, ax)

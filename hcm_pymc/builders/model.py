"""What all builders can do."""

import dataclasses
import inspect
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from hcm_pymc import compat
from hcm_pymc.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    check_keywords,
    counted,
    listing,
    warn,
)
from hcm_pymc.core.model import Graph
from hcm_pymc.inference import accuracy
from hcm_pymc.inference.methods import estimate
from hcm_pymc.inference.parallel import check_executor
from hcm_pymc.inference.settings import Settings, generator
from hcm_pymc.inference.whitened import typical_points
from hcm_pymc.results.checks import check
from hcm_pymc.results.checks import replicate
from hcm_pymc.results import classes, resampling
from hcm_pymc.results.fit import Fit
from hcm_pymc.results.plots import paths, ppc
from hcm_pymc.spec.model import ModelSpec, Options

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """The base of the builders, which all take these keyword arguments.

    Parameters
    ----------
    person : str, optional
        The column of person ids. Without it, each task is a person.
    weights : str, optional
        A column, constant within a person, that multiplies their log-likelihood.
    priors : dict, optional
        Label -> `Prior`. The name of a variable, such as "Choice_coef", stands for all its labels.
    fixed : dict, optional
        Label -> value.
    tied : list of lists, optional
        Groups of labels that share one value. A dict of label -> label works too.
    likelihood : {"auto", "full", "quadrature", "pairwise", "augmented"}
        How the latents and random tastes are integrated out: in one normal probability a person,
        on nodes, in one for each pair of answers (MACML), or by sampling them. "auto" takes the
        quicker of the first two.
    mvncd : str
        The method for normal rectangle probabilities; see `hcm_pymc.stats.mvn_logcdf`.
    grid_nodes, sobol_points : int, optional
        Fix the rule of quadrature, by its nodes on each axis or its points a person. By default
        it is refined until its error is small.
    """

    _GRAPH: type[Graph] = Graph

    def __init__(self, data: Any, spec: ModelSpec) -> None:
        self._graph = self._GRAPH(spec, data)

    @classmethod
    def _from_spec(cls, data: Any, spec: ModelSpec) -> Self:
        model = cls.__new__(cls)
        Model.__init__(model, data, spec)
        return model

    @classmethod
    def _options(cls, common: dict[str, Any]) -> Options:
        shared = [field.name for field in dataclasses.fields(Options)]
        own = [name for name in inspect.signature(cls).parameters if name != "common"]
        check_keywords(cls.__name__, common, [*own, *shared])
        return Options(**common)

    def __repr__(self) -> str:
        design = self._graph.design
        latents = f"latents {listing(design.latents)}; " if design.latents else ""
        return (
            f"<{type(self).__name__}: {latents}outcomes {listing(design.equations)}; "
            f"{counted(len(design.weights), 'person')}; "
            f"{counted(len(self._graph.parameters.free), 'free parameter')}>"
        )

    @property
    def parameters(self) -> pd.DataFrame:
        """A table by label: each parameter's role and prior, and whether it is free."""
        return self._graph.parameters.table()

    def build(self) -> "pm.Model":
        """Make the model anew as a ``pm.Model``, with the observed variable "answers".

        Under quadrature or with classes this first finds the mode, where the model then starts.
        """
        compat.arviz()
        from hcm_pymc.graphs.fused import build

        if self._graph.likelihood.is_composite and not self._graph.is_augmented:
            warn(
                "This PyMC model has the pairwise likelihood as it is, so its posterior is far too "
                'narrow. model.fit("nuts") rescales it; likelihood="full" needs no rescaling.',
                ApproximationWarning,
            )
        has_rule = self._graph.likelihood.adapts and not self._graph.is_augmented
        needs_mode = has_rule or self._graph.spec.classes
        return build(self._graph, typical_points(self._graph) if needs_mode else None)

    def loglik(self, params: Any) -> float:
        """Return the log-likelihood at values by label. Fixed and tied ones may be left out."""
        point = self._graph.read(params)
        return float(self._graph.likelihood.suited(point).by_person(point).sum())

    def simulate(self, params: Any, random_seed: Any = None) -> Any:
        """Copy the table or tables, with outcomes drawn at `params`. Gaps stay gaps."""
        answers = self._graph.simulate(self._graph.read(params), generator(random_seed))
        return self._graph.designer.with_answers(answers)

    def recover(
        self,
        params: Any,
        replications: int = 100,
        *,
        method: str = "ml",
        random_seed: Any = None,
        executor: Any = None,
        progressbar: bool = True,
        prob: float = 0.95,
        **kwargs: Any,
    ) -> pd.DataFrame:
        """Simulate the answers at `params` and fit them, many times, to see what they can tell.

        The table has each estimate's `bias` and `sd`, the mean `reported_sd`, and how often the
        interval covers the truth. Each fit starts from the truth, and takes `kwargs`.
        """
        return resampling.recovery(
            self._graph,
            self._graph.read(params),
            method,
            kwargs,
            prob,
            replications=replications,
            random_seed=random_seed,
            executor=executor,
            progressbar=progressbar,
        )

    def prior_predictive(self, draws: int = 200, *, random_seed: Any = None) -> Any:
        """Simulate the survey from the priors, laid out as by `Fit.posterior_predictive`."""
        surveys = replicate.prior_surveys(self._graph, draws, random_seed)
        return replicate.as_dataset(self._graph, surveys)

    def check_prior(
        self, *, by: Any = None, coordinates: Any = None, draws: int = 200, random_seed: Any = 0
    ) -> pd.DataFrame:
        """Give the table of `Fit.check` for the priors. A flag says that they rule it out."""
        check.check_draws(draws)
        surveys = replicate.prior_surveys(self._graph, draws, random_seed)
        return check.table(self._graph, surveys, None, by, coordinates)

    def plot_prior(
        self, outcome: Any = None, *, draws: int = 200, ax: Any = None, random_seed: Any = 0
    ) -> Any:
        """Plot each outcome's shares against those that the priors allow. Returns the figure."""
        surveys = replicate.prior_surveys(self._graph, draws, random_seed)
        return ppc.draw(self._graph, surveys, outcome, ax, "Prior predictive check")

    def plot_paths(self, *, ax: Any = None) -> Any:
        """Draw the path diagram. Returns the Matplotlib figure."""
        return paths.plot_paths(self._graph, self._graph.parameters.fixed, ax)

    def fit(
        self,
        method: str = "nuts",
        *,
        random_seed: Any = None,
        progressbar: bool = True,
        starts: Any = None,
        executor: Any = None,
        **kwargs: Any,
    ) -> Fit:
        """Estimate the parameters. A fit that has not converged warns, and says what to try.

        Parameters
        ----------
        method : {"nuts", "advi", "map", "ml"}
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool
        starts : int, dict or list of dicts, optional
            How many starts the search for the mode gets, or values by label to start from.
            By default one, or with classes as many as it takes to find the best repeatedly.
        executor : concurrent.futures.Executor or distributed.Client, optional
            Runs the starts and the chains. The result is the same as without it.
        **kwargs
            "ml" and "map": ``se="classical"`` or ``"robust"``, ``draws=2000``, ``maxiter=500``.
            "advi": ``draws=2000``, and ``n=20000`` steps at most.
            "nuts": ``draws=1000``, ``tune=300`` (1000 if augmented), ``chains=4``, ``cores``,
            ``target_accept=0.8``, ``nuts_sampler="nutpie"`` or ``"pymc"``, and PyMC's ``mp_ctx``.
        """
        check_executor(executor)
        settings = Settings(generator(random_seed), bool(progressbar), starts, executor)
        found = estimate(method, self._graph, settings, kwargs)
        for doubt in classes.doubts(self._graph, found):
            warn(doubt, ConvergenceWarning)
            found = dataclasses.replace(found, notes=(doubt, *found.notes))
        fit = Fit(self, found, accuracy.check(self._graph, found))
        if not fit.converged:
            warn(" ".join(["The fit has not converged.", *fit.problems]), ConvergenceWarning)
        return fit

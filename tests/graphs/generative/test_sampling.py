"""PyMC's samplers on the generative form, against ``fit("nuts")``, which integrates the latents."""

import warnings

import numpy as np
import pymc as pm
import pytest

import hcm_pymc as hcm
from hcm_pymc import compat
from tests import example_models

pytestmark = pytest.mark.slow


def small(builder):
    """Give each example without weights, and with a likelihood that is not pairwise."""
    data = example_models.data_of(builder).assign(w=1.0)
    exact = {"GHDM": "full", "SpatialGOR": "augmented"}.get(builder, "auto")
    return example_models.model(builder, data, likelihood=exact)


def moments(idata, names):
    """Give the posterior mean and sd of each parameter, and the Monte Carlo error of each."""
    az, posterior = compat.arviz(), compat.group(idata, "posterior")[names]
    draws = ("chain", "draw")
    mean, sd = posterior.mean(draws), posterior.std(draws)
    # The sd's error follows from that of the mean squared deviation.
    each = (posterior, (posterior - mean) ** 2 / (2 * sd))
    found = [mean, sd, *(x.std(draws) / az.ess(x, method="mean") ** 0.5 for x in each)]
    return [np.concatenate([np.ravel(x[name]) for name in names]) for x in found]


@pytest.mark.parametrize("builder", example_models.BUILDERS)
def test_the_posterior_is_that_of_the_fit(builder):
    model, options = small(builder), {"chains": 2, "cores": 1, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.ConvergenceWarning)
        fit = model.fit("nuts", draws=1000, tune=400, random_seed=1, **options)
    with model.build(form="generative"):
        idata = pm.sample(1000, tune=600, nuts_sampler="nutpie", random_seed=1, **options)
    names = [x.variable for x in model.core.parameters.blocks if x.labels]
    # Classes can swap their names, which `from_idata` undoes. Latents must keep their signs alone.
    drawn = model.from_idata(idata).idata if builder == "LatentClass" else idata
    ours, theirs = moments(drawn, names), moments(fit.idata, names)
    assert compat.group(idata, "sample_stats").diverging.mean() < 0.005
    for k in (0, 1):
        assert (np.abs(ours[k] - theirs[k]) < 4.5 * np.hypot(ours[k + 2], theirs[k + 2])).all()
    assert (ours[2] < 0.15 * ours[1]).all()

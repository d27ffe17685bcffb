"""The gradient of the generative form, by PyTensor and under JAX, against finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from hcm_pymc import compat
from tests import example_models
from tests.graphs.generative.surveys import Evaluated, quietly
from tests.graphs.generative.test_draws import MODELS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("start_without_a_search")]
CASES = [
    *("cross-nested", "logit ranking", "probit ranking", "every single index", "count of a GHDM"),
    *("correlated outcomes", "rules", "ordinal criteria", "spatial"),
    *("parameters in a utility", "zeros in logs and powers", "an expression without a translation"),
    *("exponents", "logs of zeros times a latent", "within", "a spatial scale"),
]


@pytest.mark.parametrize("case", CASES)
def test_gradients_match_differences_in_pytensor_and_under_jax(case):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    at = Evaluated(*quietly(MODELS[case]))
    logp, inputs, rng = at.built.logp(), at.built.value_vars, np.random.default_rng(0)
    point = [at.point[x.name] for x in inputs]
    direction = [rng.normal(size=x.shape) for x in point]

    def along(gradients):
        return sum((x * y).sum() for x, y in zip(gradients, direction, strict=True))

    value, slope = map(float, at.function([logp, along(pt.grad(logp, inputs))])())
    in_jax, gradients = jax.jit(jax.value_and_grad(get_jaxified_logp(at.built)))(point)
    assert [float(in_jax), float(along(gradients))] == pytest.approx([value, slope], rel=1e-6)
    plain, moved = at.function(logp), []
    for step in (1e-5, -1e-5):
        at.point = {x.name: y + step * z for x, y, z in zip(inputs, point, direction, strict=True)}
        moved.append(plain())
    assert slope == pytest.approx((moved[0] - moved[1]) / 2e-5, rel=1e-5)


def test_numpyro_samples_a_model_with_a_probit():
    pytest.importorskip("numpyro")
    _, built = quietly(lambda: example_models.model("GHDM", example_models.table(80, 1)))
    options = {"chains": 1, "random_seed": 1, "progressbar": False, "nuts_sampler": "numpyro"}
    posterior = compat.group(pm.sample(30, tune=60, model=built, **options), "posterior")
    assert float(posterior.q1_coef.mean()) > 0.3
    assert float(posterior.green.std("draw").min()) > 0.1

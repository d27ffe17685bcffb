"""The Ops and the distributions under JAX, against the functions on arrays and other backends."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc.distributions import MultinomialProbit, MvOrderedProbit, MvSkewNormal, RankedProbit
from hcm_pymc.ops.pytensor_internals import as_jax_function
from hcm_pymc.ops.vector import CallbackOp
from tests import example_models
from tests.oracles.iclv import slope

jax = pytest.importorskip("jax")
pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore:Skipping .* Op")]

RNG = np.random.default_rng(0)
COV = np.array([[1, 0.4, 0, -0.2], [0.4, 1.5, 0.3, 0], [0, 0.3, 0.7, 0.1], [-0.2, 0, 0.1, 1]])
UPPER = RNG.normal(size=(5, 4))
LOWER = np.where(RNG.random((5, 4)) < 0.5, -np.inf, UPPER - 1)
SKEW = np.array([0.3, -0.2, 0.4, 0.0])


def in_jax(inputs, output):
    function = as_jax_function(inputs, [output])
    return lambda *arguments: function(*arguments)[0]


def run_script(script, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("method", ["auto", "macml"])
@pytest.mark.parametrize("skew", [(), (SKEW,)])
def test_values_and_gradients_are_those_on_arrays(skew, method):
    name = "skew_normal_logcdf" if skew else "mvn_logcdf"
    arguments = (UPPER, COV, *skew, LOWER)
    inputs = [pt.tensor(shape=(None, 4) if x.shape == (5, 4) else x.shape) for x in arguments]
    total = getattr(hcm.ops, name)(*inputs, method=method).sum()
    value, *expected = getattr(hcm.stats, f"{name}_and_grad")(*arguments, method=method)
    by_jax = jax.jit(jax.value_and_grad(in_jax(inputs, total), range(len(inputs))))(*arguments)
    by_pytensor = pytensor.function(inputs, pytensor.grad(total, inputs), mode="JAX")(*arguments)
    assert_allclose(by_jax[0], value.sum(), rtol=1e-12)
    for found in (by_jax[1], by_pytensor):
        for gradient, rows in zip(found, expected, strict=True):
            summed = rows.sum(axis=0) if rows.ndim > gradient.ndim else rows
            assert_allclose(gradient, summed, atol=1e-10)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_vmap_gives_each_rows_value_and_gradient(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)  # picks the kind of callback
    upper, cov = pt.dvector(), pt.dmatrix()
    function = jax.value_and_grad(in_jax([upper, cov], hcm.ops.mvn_logcdf(upper, cov)))
    value, gradient = jax.jit(jax.vmap(function, (0, None)))(UPPER, COV)
    expected = hcm.stats.mvn_logcdf_and_grad(UPPER, COV)
    assert_allclose(value, expected[0], rtol=1e-12)
    assert_allclose(gradient, expected[1], rtol=1e-12)


def test_the_hessian_matches_differences_of_the_gradient():
    x = pt.dvector()
    function = in_jax([x], hcm.ops.mvn_logcdf(UPPER + x[0], COV * x[1], LOWER).sum())
    point, gradient = np.array([0.2, 1.3]), jax.jit(jax.grad(function))
    expected = [slope(lambda y, k=k: float(gradient(y)[k]), point) for k in range(2)]
    assert_allclose(jax.jit(jax.hessian(function))(point), expected, rtol=1e-5)


def test_faults_give_minus_infinity_with_a_zero_gradient():
    cov = pt.dmatrix()
    function = jax.value_and_grad(in_jax([cov], hcm.ops.mvn_logcdf(np.zeros(2), cov)))
    value, gradient = function(np.array([[1.0, 2], [2, 1]]))
    assert value == -np.inf and not gradient.any()


OFFERED = np.where(RNG.random((5, 4)) < 0.7, 1, [1, 1, 0, 0])
FAMILIES = {
    "choice": lambda mean, cov: MultinomialProbit.dist(mean, cov, OFFERED),
    "ranks": lambda mean, cov: RankedProbit.dist(mean, cov, OFFERED, depth=2),
    "items": lambda mean, cov: MvOrderedProbit.dist(mean, [-0.5, 0.5], cov),
    "skewed": lambda mean, cov: MvSkewNormal.dist(mean, cov, SKEW),
}


@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_the_distributions_have_the_densities_and_draws_of_other_backends(family):
    ours, theirs = (
        pm.draw(family(UPPER, COV), 1000, random_seed=1, mode=x) for x in ("JAX", "FAST_COMPILE")
    )
    assert (abs(ours.mean(0) - theirs.mean(0)) <= 4 * theirs.std(0) / np.sqrt(500) + 0.004).all()
    # The lengths of these are unknown, as those of a variable with dims are.
    inputs = [pt.dmatrix(), pt.dmatrix()]
    total = pm.logp(family(*inputs), ours[0]).sum()
    outputs = [total, *pytensor.grad(total, inputs)]
    expected = pytensor.function(inputs, outputs, mode="FAST_COMPILE")(UPPER, COV)
    function = jax.jit(jax.vmap(jax.value_and_grad(in_jax(inputs, total), (0, 1))))
    value, gradients = function(UPPER[None], COV[None])
    assert_allclose(value[0], expected[0], rtol=1e-10)
    assert_allclose(gradients[0][0], expected[1], atol=1e-9)
    assert_allclose(gradients[1][0] + gradients[1][0].T, expected[2] + expected[2].T, atol=1e-9)


@pytest.mark.parametrize("likelihood", ["auto", "augmented"])
def test_the_fused_form_has_the_density_and_gradient_of_other_backends(likelihood):
    from pymc.sampling.jax import get_jaxified_logp

    built = example_models.model("ICLV", example_models.table(40, 2), likelihood=likelihood).build()
    inputs, start = built.value_vars, built.initial_point()
    point = {x.name: start[x.name] + 0.1 for x in inputs}
    function = jax.value_and_grad(lambda *x: get_jaxified_logp(built)(x), range(len(inputs)))
    value, gradient = jax.jit(jax.vmap(function))(*(np.stack([x, x]) for x in point.values()))
    assert_allclose(value, built.compile_logp(mode="FAST_COMPILE")(point), rtol=1e-12)
    expected = built.compile_dlogp(mode="FAST_COMPILE")(point)
    assert_allclose(np.concatenate([x[1].ravel() for x in gradient]), expected, atol=1e-9)


def test_a_second_derivative_of_a_callback_is_refused():
    x = pt.dvector()
    _, jacobian = CallbackOp(lambda _, x: (x**2, np.diag(2 * x)), 2)(0.0, x)
    with pytest.raises(Exception, match="first derivatives only"):
        jax.grad(in_jax([x], jacobian.sum()))(np.ones(2))


ORDER_OF_IMPORTS = """
import sys
if sys.argv[1] == "jax":
    import pytensor.link.jax.dispatch
import pytensor.tensor as pt
import hcm_pymc as hcm
upper = pt.dvector()
logp = hcm.ops.mvn_logcdf(upper, [[1.0]])
assert ("jax" in sys.modules) == (sys.argv[1] == "jax")
assert abs(pt.exp(logp).eval({upper: [0.0]}, mode="JAX") - 0.5) < 1e-12
"""


@pytest.mark.parametrize("first", [pytest.param("jax", marks=pytest.mark.slow), "hcm_pymc"])
def test_jax_is_imported_only_when_asked_for_and_in_any_order(first):
    run_script(ORDER_OF_IMPORTS, first)


# In a process of its own, since JAX fixes its number of devices on first use. The batch is large
# enough for JAX to share work among its threads, which is when a callback could deadlock.
SAMPLE = """
import sys
import numpy as np, pymc as pm
import pymc.sampling.jax
import hcm_pymc as hcm
Probit = hcm.distributions.MultinomialProbit
x = np.random.default_rng(0).normal(size=(4000, 3))
chosen = pm.draw(Probit.dist(-0.8 * x), random_seed=0, mode="FAST_COMPILE")
with pm.Model() as model:
    Probit("choice", pm.Normal("taste") * x, observed=chosen)
    common = dict(draws=60, tune=60, chains=4, progressbar=False, random_seed=0)
    if sys.argv[1] == "nutpie":
        import nutpie
        compiled = nutpie.compile_pymc_model(model, backend="jax", gradient_backend="jax")
        idata = nutpie.sample(compiled, draws=60, tune=60, chains=4, cores=4, seed=0)
    else:
        idata = pymc.sampling.jax.sample_numpyro_nuts(chain_method=sys.argv[1], **common)
taste = idata["posterior"]["taste"]
assert abs(taste.mean() + 0.8) < 0.06 and 0.008 < taste.std() < 0.03, taste
"""


@pytest.mark.parametrize(
    "how",
    ["parallel", *(pytest.param(x, marks=pytest.mark.slow) for x in ("vectorized", "nutpie"))],
)
def test_jax_samplers_recover_a_probits_coefficient(how):
    pytest.importorskip("numpyro")
    run_script(SAMPLE, how)

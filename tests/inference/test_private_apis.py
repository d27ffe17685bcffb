"""What we use of nutpie and PyMC beyond their documented interfaces: a test for each use.

If one fails after an upgrade, its message names the API that changed and our function to mend.
"""

import threading
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.logprob.transforms import Transform

from hcm_pymc import compat
from hcm_pymc.graphs.density import vector_model
from hcm_pymc.graphs.fused import without_imputation
from hcm_pymc.graphs.parameters.block_variable import parents_among
from hcm_pymc.inference import private_apis

MEAN, SD = np.array([1.0, -2.0]), np.array([0.5, 2.0])


@contextmanager
def relying_on(library, api, ours):
    try:
        yield
    except Exception as error:
        pytest.fail(
            f"{library} has changed {api}. Mend {ours.__module__}.{ours.__name__}. "
            f"{type(error).__name__}: {error}"
        )


def normal(x):
    z = (x - MEAN) / SD
    return -0.5 * float(z @ z), -z / SD


def start_nutpie(density=normal, on_draw=lambda: None, initial=lambda seed: np.zeros(2), **counts):
    import nutpie

    model = private_apis.nutpie_model(density, 2, initial, "x", 1, on_draw)
    quiet = {"progress_bar": False, "save_warmup": False, "blocking": False}
    return nutpie.sample(model, seed=1, chains=1, cores=1, **quiet, **counts)


def test_nutpie_samples_a_python_function_from_our_start():
    points, calls = [], []

    def density(x):
        points.append(x.copy())
        return normal(x)

    with relying_on("nutpie", "compiled_pyfunc.from_pyfunc", private_apis.nutpie_model):
        sampler = start_nutpie(
            density, lambda: calls.append(1), lambda seed: np.array([3.0, 4.0]), draws=400, tune=100
        )
        draws = sampler.wait()["posterior"]["x"].to_numpy()
        assert_allclose(points[0], [3, 4])
        assert draws.shape == (1, 400, 1) and len(calls) == 500
        assert_allclose([draws.mean(), draws.std()], [MEAN[0], SD[0]], atol=0.15)


@pytest.mark.filterwarnings("ignore:(Found chain dimension|More chains)")
@pytest.mark.parametrize("in_warm_up", [False, True])
def test_nutpie_gives_the_draws_so_far_when_aborted(in_warm_up):
    calls, is_under_way = [], threading.Event()

    def on_draw():
        calls.append(1)
        if len(calls) == 50:
            is_under_way.set()

    with relying_on("nutpie", "_BackgroundSampler.wait or .abort", private_apis.abort_nutpie):
        sampler = start_nutpie(on_draw=on_draw, draws=10**5, tune=10**5 if in_warm_up else 20)
        try:
            assert is_under_way.wait(30)
            with pytest.raises(TimeoutError):
                sampler.wait(timeout=0.001)
        finally:
            trace = private_apis.abort_nutpie(sampler)
        has_draws = trace is not None and "posterior" in compat.group_names(trace)
        has_draws = has_draws and "x" in trace["posterior"]
        count = np.isfinite(trace["posterior"]["x"].to_numpy()).sum() if has_draws else 0
        assert count == 0 if in_warm_up else 20 < count < 10**5


def test_pymc_adapts_a_mass_matrix_from_the_identity():
    with relying_on("PyMC", "QuadPotentialDiagAdapt", private_apis.unit_mass_matrix):
        potential, ones = private_apis.unit_mass_matrix(2), np.ones(2)
        with vector_model("x", 2, normal):
            assert pm.NUTS(potential=potential, **compat.interpreted()).potential is potential
        # Each round feeds it 90 warm-up draws whose variance is 9.
        for variance in (1, 9):
            for k in range(90):
                potential.update(3 * ones * (-1) ** k, ones, True)
            assert_allclose(potential.velocity(ones), variance, rtol=0.05)


def test_pymc_reports_an_interrupt_in_the_warm_up_in_the_words_that_we_expect():
    def interrupt(**_):
        raise KeyboardInterrupt

    ours = private_apis.is_interrupted_warm_up
    with relying_on("PyMC", "the error of pm.sample for a trace without draws", ours):
        raised = None
        try:
            with vector_model("x", 2, normal):
                step = pm.NUTS(**compat.interpreted())
                options = {"nuts_sampler": "pymc", "progressbar": False, "callback": interrupt}
                pm.sample(200, tune=10, chains=1, step=step, **options)
        except ValueError as error:
            raised = error
        assert raised is not None and ours(raised), raised


def test_a_step_of_advi_moves_the_approximation_and_draws_new_noise():
    points = []

    def density(x):
        points.append(tuple(x))
        return normal(x)

    with relying_on("PyMC", "ADVI.objective.step_function", private_apis.advi_step):
        with vector_model("x", 2, density):
            advi = pm.ADVI(random_seed=1)
            still, step = (private_apis.advi_step(advi, rate) for rate in (0.0, 0.05))
        for _ in range(3):
            still()
        assert len(set(points)) == 3
        for _ in range(300):
            step()
        assert_allclose(advi.approx.mean.eval(mode="FAST_COMPILE"), MEAN, atol=0.7)


def test_advi_keeps_its_means_and_sds_where_we_read_them():
    with relying_on("PyMC", "approx.groups[0].shared_params", private_apis.advi_mean_and_sd):
        with vector_model("x", 2, normal):
            advi = pm.ADVI(start={"x": MEAN}, start_sigma={"x": SD})
        assert_allclose(private_apis.advi_mean_and_sd(advi), [MEAN, SD])


def test_full_rank_advi_keeps_its_cholesky_factor_where_we_read_it():
    with relying_on("PyMC", 'shared_params["L_tril"]', private_apis.advi_mean_and_root):
        advi = private_apis.full_rank_advi(vector_model("x", 2, normal), 1)
        assert_allclose(private_apis.advi_mean_and_root(advi, 2)[1], np.eye(2))
        advi.approx.groups[0].shared_params["L_tril"].set_value([0.3, -0.7, 2.0])
        _, root = private_apis.advi_mean_and_root(advi, 2)
        assert_allclose(root @ root.T, advi.approx.cov.eval(mode="FAST_COMPILE"))


def test_a_transform_can_find_the_argument_of_its_custom_distribution():
    class Shift(Transform):
        name = "shift"

        def forward(self, value, *inputs):
            return value - parents_among(inputs)

        def backward(self, value, *inputs):
            return value + parents_among(inputs)

        def log_jac_det(self, value, *inputs):
            return 0.0 * value.sum()

    with relying_on("PyMC", "the inputs that a Transform gets", parents_among):
        with pm.Model() as model:
            pm.CustomDist(
                "x",
                MEAN,
                dist=lambda parents, size: parents + pm.Uniform.dist(),
                logp=lambda value, parents: value @ SD,
                signature="(p)->(n)",
                default_transform=Shift(),
            )
        logp = model.compile_logp(mode="FAST_COMPILE")
        assert_allclose(logp({"x_shift__": np.zeros(2)}), MEAN @ SD)


def test_pymc_does_not_impute_the_nans_of_a_constant():
    with relying_on("PyMC", "how it treats NaN in observed tensors", without_imputation):
        with pm.Model() as model:
            answers = pm.Normal("answers", observed=without_imputation(np.array([1.0, np.nan])))
        assert not model.free_RVs
        assert_allclose(model.rvs_to_values[answers].data, [1.0, np.nan])

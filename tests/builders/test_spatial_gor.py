import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hcm_pymc as hcm
from models import ames_spatial_gor, bicycling_spatial_gor
from tests.oracles import spatial_model
from tests.oracles.iclv import ml, slope


@pytest.fixture(scope="module")
def data():
    return spatial_model.table(500)


@pytest.fixture(scope="module")
def fit(data):
    return ml(spatial_model.model(data))


@pytest.fixture(scope="module")
def katrina(reference_data, references):
    links = pd.read_csv(reference_data / "katrina_knn15.csv").query("rank <= 11")
    weights = sparse.csr_array((np.ones(len(links)), (links.i, links.j)), (673, 673))
    formula = " + ".join(references["katrina_ordered_probit"]["estimates"])
    return pd.read_csv(reference_data / "katrina.csv"), formula, weights


def test_with_no_lag_and_no_skew_it_meets_the_ordered_probits(katrina, references):
    for name, table, outcome in (
        ("katrina", katrina[0], hcm.Ordinal("reopen_ord", katrina[1])),
        (
            "ames",
            hcm.datasets.load_ames(),
            hcm.Ordinal("heating", "built + remodel + log_area + air"),
        ),
    ):
        found, known = ml(hcm.SpatialGOR(table, outcome)), references[f"{name}_ordered_probit"]
        values, sds = np.array([list(x.values()) for x in known["estimates"].values()]).T
        assert found.loglik == pytest.approx(known["log_likelihood"], abs=1e-4)
        assert_allclose(found.params, [*values, *known["thresholds"]], atol=1e-3)
        assert_allclose(found.summary()["sd"].iloc[: len(sds)], sds, rtol=1e-3)


def test_the_pairwise_lag_of_katrina(katrina):
    model = hcm.SpatialGOR(katrina[0], hcm.Binary("y1", katrina[1]), spatial_weights=katrina[2])
    assert len(model.pairs) == 4296
    assert ml(model).params["spatial_lag"] == pytest.approx(0.58, abs=0.02)


@pytest.mark.slow
@pytest.mark.promise
def test_the_exact_posterior_of_katrina_is_that_of_a_gibbs_sampler(katrina, references):
    table, formula, weights = katrina
    model = hcm.SpatialGOR(
        table, hcm.Binary("y1", formula), spatial_weights=weights, likelihood="augmented"
    )
    found = model.fit("nuts", random_seed=1, progressbar=False).summary()
    known = pd.DataFrame(references["katrina_sar_probit_y1"]["estimates"]).T
    known = known.iloc[np.roll(np.arange(10), 1)].set_axis(found.index)
    assert ((found["estimate"] - known["value"]).abs() < 0.3 * known["posterior_sd"]).all()
    assert_allclose(found["sd"], known["posterior_sd"], rtol=0.1)


def test_a_fit_recovers_the_truth_whatever_the_order_of_the_rows(data, fit):
    table = fit.summary()
    assert fit.converged and fit.likelihood == "pairwise"
    assert ((table["estimate"] - pd.Series(spatial_model.TRUTH)).abs() < 3 * table["sd"]).all()
    assert_allclose(table["robust_sd"], table["sd"], rtol=0.4)
    other = ml(
        spatial_model.model(data.sample(frac=1, random_state=0), godambe="windows")
    ).summary()
    assert_allclose(other[["estimate", "sd"]], table[["estimate", "robust_sd"]], rtol=1e-3)
    assert_allclose(ml(spatial_model.model(data.iloc[::-1])).summary(), table, rtol=1e-3)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "likelihood"), [("advi", "pairwise"), ("nuts", "pairwise"), ("nuts", "augmented")]
)
def test_a_posterior_has_about_the_spread_of_the_sandwich(method, likelihood):
    small = spatial_model.table(200)
    mode, model = (
        ml(spatial_model.model(small), "map").summary(),
        spatial_model.model(small, likelihood=likelihood),
    )
    options = {"chains": 1, "tune": 150, "draws": 300} if method == "nuts" else {}
    found = model.fit(method, random_seed=1, progressbar=False, **options)
    assert found.likelihood == likelihood
    assert ((found.params - mode["estimate"]).abs() < mode["sd"]).all()
    assert_allclose(found.summary()["sd"], mode["sd"], rtol=0.35)


@pytest.mark.filterwarnings("ignore::hcm_pymc.ApproximationWarning")
@pytest.mark.parametrize("likelihood", ["pairwise", "augmented"])
def test_the_pymc_model_has_its_gradient_and_draws(likelihood):
    built = spatial_model.model(
        spatial_model.table(30), skew="independent", likelihood=likelihood
    ).build()
    point, mode = built.initial_point(), {"mode": "FAST_COMPILE"}
    logp, name = built.compile_logp(**mode), "spatial_lag_standardised__"
    own = built.compile_dlogp([built["spatial_lag"]], **mode)(point)
    assert_allclose(own, slope(lambda x: logp(point | {name: x}), point[name]), rtol=1e-4)
    assert set(np.unique(pm.draw(built["answers"], 5, random_seed=0, **mode))) <= {0, 1, 2}


def test_a_strong_independent_skew_is_found():
    table, truth = hcm.datasets.simulate_bicycling(
        1200, lag=0.4, skew=0.97, form="independent", neighbours=4, random_seed=0
    )
    model = bicycling_spatial_gor.build(
        table, spatial_weights=hcm.Nearest(4), skew="independent", godambe="windows"
    )
    found = ml(model)
    assert found.converged and found.params["error_skew"] > 0.85
    assert ((found.params - truth).abs() < 3.5 * found.summary()["sd"]).all()
    assert 0 < abs(found.loglik_error[0]) < 1e-3 * len(model.pairs)


def test_effects_are_the_slopes_of_predictions():
    small = spatial_model.table(40, 1)
    found = ml(spatial_model.model(small.assign(b=small.b + 0.0)), "map")
    effects, base = found.spatial_effects(draws=20)["estimate"], found.predict(small)
    for term in "ab":
        total = (found.predict(small.assign(**{term: small[term] + 1e-6})) - base).mean() / 1e-6
        each = (small.assign(**{term: small[term] + 1e-6 * (small.index == k)}) for k in range(40))
        direct = np.mean([(found.predict(x) - base).iloc[k] for k, x in enumerate(each)], 0) / 1e-6
        own = effects[term].unstack().loc[[0, 1, 2]]
        assert_allclose(
            own[["direct", "spillover", "total"]].T, [direct, total - direct, total], atol=1e-4
        )
    multiplier = 1 / (1 - found.params["spatial_lag"])
    assert effects["a", "propensity", "total"] == pytest.approx(
        found.params["level_coef[a]"] * multiplier
    )


def test_new_units_get_their_own_neighbours(data, fit):
    other = spatial_model.table(50, 3)
    model = spatial_model.model(other, fixed=fit.params).core
    expected = next(model.probabilities(model.design, fit.params.to_numpy()[None]))
    assert_allclose(fit.predict(other.drop(columns="level")), expected, atol=1e-6)
    by_position = ml(
        spatial_model.model(other, spatial_weights=spatial_model.weights(other)), "map"
    )
    with pytest.raises(hcm.DataError, match="other rows or another order"):
        by_position.predict(other.iloc[::-1])


def test_the_criterion_and_the_test_choose_the_true_model(data, fit):
    pairs = fit.model.pairs
    aspatial = ml(spatial_model.model(data, spatial_weights=None, pairs=pairs))
    wrong = ml(spatial_model.model(data, spatial_weights=hcm.Nearest(2), pairs=pairs))
    assert fit.measures()["clic"] < min(x.measures()["clic"] for x in (aspatial, wrong))
    test, lag = hcm.likelihood_ratio_test(aspatial, fit), fit.summary().loc["spatial_lag"]
    assert test["df"] == 1 and test["p_value"] < 1e-3 and test["adjustment"] < 0.6
    near = ml(spatial_model.model(data, fixed={"spatial_lag": lag["estimate"] - lag["sd"]}))
    assert hcm.likelihood_ratio_test(near, fit)["statistic"] == pytest.approx(1, abs=0.2)
    with pytest.raises(
        hcm.SpecificationError, match=r"composite likelihood and one a full.*pairs="
    ):
        hcm.likelihood_ratio_test(ml(spatial_model.model(data, spatial_weights=None)), fit)
    with pytest.raises(hcm.SpecificationError, match="different pairs"):
        hcm.likelihood_ratio_test(ml(spatial_model.model(data, pairs=hcm.Nearest(2))), fit)


@pytest.mark.slow
def test_the_adjusted_test_keeps_its_size():
    def p_value(seed):
        model = spatial_model.model(table := spatial_model.table(400, seed, spatial_lag=0.0))
        aspatial = spatial_model.model(table, spatial_weights=None, pairs=model.pairs)
        return hcm.likelihood_ratio_test(ml(aspatial), ml(model))["p_value"]

    assert 4 <= sum(p_value(seed) < 0.1 for seed in range(100)) <= 18


def test_the_best_band_has_the_least_trace(data):
    table = spatial_model.model(data, godambe="windows").choose_band([30, 60])
    own = ml(spatial_model.model(data, pairs=hcm.DistanceBand(60), godambe="windows")).summary()[
        "sd"
    ]
    assert table.loc[60, "trace"] == pytest.approx((own**2).sum())
    assert table.index[table["best"]].tolist() == [table["trace"].idxmin()]


def test_maps_show_each_unit(data, fit):
    dots = fit.plot_map("residual", level=2).axes[0].collections[-1]
    assert_allclose(dots.get_offsets(), data[["x", "y"]])
    assert_allclose(dots.get_array(), (data.level == 2) - fit.predict()[2])
    with pytest.raises(hcm.SpecificationError, match="no level 7"):
        fit.plot_map(level=7)


def test_the_simulator_has_the_papers_size_and_about_its_shares():
    table, truth = hcm.datasets.simulate_bicycling(form=None, neighbours=10, random_seed=0)
    assert len(table) == 3760 and table["block_group"].nunique() == 2647
    shares = table["cycling"].value_counts(normalize=True, sort=False)
    assert_allclose(shares, [0.565, 0.24, 0.072, 0.09, 0.033], atol=0.025)
    assert set(truth.index) == set(bicycling_spatial_gor.build(table.iloc[:500]).parameters.index)


@pytest.mark.slow
def test_the_case_studies_print_their_answers(tmp_path, capsys):
    bicycling_spatial_gor.main(1000)
    ames_spatial_gor.main(tmp_path / "map.png")
    printed = capsys.readouterr().out
    assert "ASSN-GOR" in printed and "spatial_lag                  0.658" in printed
    assert (tmp_path / "map.png").exists()

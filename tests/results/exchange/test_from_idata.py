"""`Model.from_idata` makes a fit of any sampler's draws, or says what is wrong with them."""

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hcm_pymc as hcm
from hcm_pymc import compat
from hcm_pymc.results.idata import with_draws
from tests import example_models
from tests.example_models import BUILDERS, fitted, outcome_of

QUIET = {"progressbar": False, "random_seed": 1}


def posterior_of(builder):
    fit = fitted(builder)
    return with_draws(fit.model.core, fit.state.estimate.draws.copy()).assign_attrs(method="map")


def draws_of(model, idata, **named):
    return model.from_idata(idata, **named).state.estimate.draws


def small(**common):
    data = example_models.table(80, 1)
    return hcm.ChoiceModel(data, hcm.Ordinal("level", "age + male + price"), **common)


def normal_chains(model, chains=2, draws=400):
    fit = model.fit("map", draws=chains * draws, **QUIET)
    values = np.random.default_rng(0).permutation(fit.state.estimate.draws[0])
    return with_draws(model.core, values.reshape(chains, draws, -1))


@pytest.mark.extended
@pytest.mark.parametrize("builder", BUILDERS)
def test_a_fit_s_own_draws_give_its_results(builder, tmp_path):
    fit, outcome = fitted(builder), outcome_of(builder)
    again = fit.model.from_idata(posterior_of(builder))
    assert_array_equal(again.state.estimate.draws, fit.state.estimate.draws)
    assert again.converged and again.loglik == pytest.approx(fit.model.loglik(again.params))
    again.save(tmp_path / "fit.nc")
    loaded = hcm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(again) and loaded.method == "draws"
    own, found = (x.shares(outcome=outcome, draws=5) for x in (fit, loaded))
    assert_allclose(found["sd"], own["sd"], atol=1e-4)


@settings(max_examples=5)
@given(order=st.permutations(range(3)), prefix=st.sampled_from(["", "outer::", "a::b::"]))
def test_entries_are_found_by_their_coordinates_under_any_prefix(order, prefix):
    posterior = posterior_of("ChoiceModel")
    moved = posterior.isel(mode_coef_dim=[4, *order, 3]).transpose(..., "draw", "chain")
    moved = moved.rename({x: prefix + x for x in [*moved, "mode_coef_dim"] if prefix})
    fit = fitted("ChoiceModel")
    assert_array_equal(draws_of(fit.model, moved.assign(other=1.0)), fit.state.estimate.draws)


def test_two_named_models_need_a_name():
    model, posterior = fitted("ChoiceModel").model, posterior_of("ChoiceModel")
    both = posterior.rename({x: f"east::{x}" for x in posterior})
    both = both.assign({f"west::{name}": 1.1 * x for name, x in posterior.items()})
    with pytest.raises(hcm.HCMError, match=r'"east", "west"\. Say which'):
        model.from_idata(both)
    with pytest.raises(hcm.HCMError, match='Did you mean "west"'):
        model.from_idata(both, name="wets")
    assert_allclose(draws_of(model, both, name="west"), 1.1 * draws_of(model, posterior))


def test_a_latent_gets_one_sign_with_a_positive_first_loading():
    fit, posterior = fitted("ICLV"), posterior_of("ICLV")
    signs = xarray.DataArray(np.where(np.arange(200) % 3, -1, 1), dims="draw")
    for name, variable in posterior.items():
        terms = variable[variable.dims[-1]].astype(str)
        is_signed = terms.str.contains("green") | (name == "green_coef")
        posterior[name] = variable.where(~is_signed, variable * signs)
    assert posterior["q1_coef"].mean() < 0
    assert_allclose(draws_of(fit.model, posterior), fit.state.estimate.draws)


def test_classes_get_one_order_with_the_largest_first():
    fit = fitted("LatentClass")
    labels, draws = fit.params.index, fit.state.estimate.draws
    swapped = labels.str.replace(r"\| class(\d)", lambda x: f"| class{3 - int(x[1])}", regex=True)
    other = draws[..., labels.get_indexer(swapped)] * np.where(labels.str.contains("member"), -1, 1)
    posterior = with_draws(fit.model.core, np.concatenate([other, draws, other]))
    found = draws_of(fit.model, posterior.assign_attrs(method="map"))
    assert_allclose(found, np.concatenate([draws] * 3), atol=1e-12)


def test_fixed_and_tied_labels_need_no_draws_and_may_not_be_contradicted():
    model = small(fixed={"level_coef[price]": -0.3}, tied=[["level_coef[age]", "level_coef[male]"]])
    posterior = normal_chains(model).assign_attrs(method="map")
    expected = draws_of(model, posterior)
    assert_array_equal(draws_of(model, posterior.sel(level_coef_dim=["male"])), expected)
    single = draws_of(model, posterior.astype("float32"))
    assert (single[..., 2] == -0.3).all() and np.allclose(single, expected, atol=1e-6)
    for term, message in (("price", "fixed at -0.3"), ("male", 'tied to "level_coef.age."')):
        moved = posterior.level_coef + 0.1 * (posterior.level_coef_dim == term)
        with pytest.raises(hcm.DataError, match=message):
            model.from_idata(posterior.assign(level_coef=moved))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.drop_vars("q2_cut"), 'lacks "q2_cut"'),
        (lambda x: x.isel(green_coef_dim=[0]), r'lacks "green_coef\[male\]"'),
        (lambda x: x.isel(green_coef_dim=0), '"green_coef" is not chains of draws'),
        (lambda x: x.assign(q1_cut=x.q1_cut.expand_dims(more=2)), "its dims are"),
        (lambda x: x.assign_coords(green_coef_dim=["age", "sex"]), 'should have "age", "male"'),
        (lambda x: x.assign_coords(green_coef_dim=["age", "age"]), "should have"),
        (lambda x: x.assign(q1_cut=x.q1_cut.astype(str)), "holds values of type"),
        (lambda x: x.where(x.draw != 7), "not finite in 1 draw .first at draw 7 of chain 0"),
        (lambda x: x.assign(q1_cut=x.q1_cut.where(x.draw != 9, 0)), "Draw 9 of chain 0 .*q1_cut"),
        (lambda x: x.isel(draw=[]), "has no draws"),
        (lambda x: x.mean(["chain", "draw"]), "has no draws"),
        (lambda x: x.to_dataframe, "this method is none"),
        (lambda x: None, "this NoneType is none"),
        (lambda x: "draws.nc", "arviz.from_netcdf"),
        (lambda x: pd.DataFrame({"a": [1]}), "this DataFrame is none"),
        (lambda x: xarray.DataTree.from_dict({"prior": x}), 'has only "prior"'),
    ],
)
def test_what_is_no_posterior_of_the_model_is_refused(spoil, message):
    with pytest.raises(hcm.HCMError, match=message):
        fitted("ICLV").model.from_idata(spoil(posterior_of("ICLV")))


@pytest.mark.extended
def test_chains_are_judged_and_keep_their_statistics():
    model = small()
    posterior = normal_chains(model)
    fit = model.from_idata(posterior)
    expected = compat.arviz().rhat(posterior)["level_coef"]
    assert fit.converged and np.allclose(fit.summary()["r_hat"].filter(like="coef"), expected)
    assert model.from_idata(posterior.isel(chain=0)).converged
    assert_array_equal(
        draws_of(model, posterior.stack(sample=["chain", "draw"])), draws_of(model, fit)
    )
    with pytest.warns(hcm.ConvergenceWarning, match="R-hat"):
        apart = posterior.assign(level_coef=posterior.level_coef + posterior.chain)
        assert not model.from_idata(apart).converged
    depth = posterior.draw + 0 * posterior.chain
    stats = xarray.Dataset({"diverging": depth == 4, "depth": depth})
    thinned = xarray.DataTree.from_dict(
        {"posterior": posterior.thin(draw=2), "sample_stats": stats}
    )
    with pytest.warns(hcm.ConvergenceWarning, match="2 divergences"):
        fit = model.from_idata(thinned)
    assert fit.method == "nuts"
    assert_array_equal(fit.idata["sample_stats"]["tree_depth"][1], np.arange(0, 400, 2))


@pytest.mark.extended
def test_a_pairwise_posterior_is_warned_of_unless_it_was_rescaled(tmp_path):
    model, rescaled = fitted("SpatialGOR").model, posterior_of("SpatialGOR")
    raw = rescaled.drop_attrs()
    with pytest.warns(hcm.ApproximationWarning, match="far too narrow"):
        fit = model.from_idata(raw)
    fit.save(tmp_path / "fit.nc")
    assert "far too narrow" in repr(hcm.load(tmp_path / "fit.nc"))
    with pytest.warns(hcm.ApproximationWarning, match="far too narrow"):
        model.from_idata(compat.arviz().from_netcdf(tmp_path / "fit.nc"))
    generative = {"posterior": raw, "observed_data": xarray.Dataset({"level": ("person", [0])})}
    assert "narrow" not in repr(model.from_idata(compat.inference_data(generative)))

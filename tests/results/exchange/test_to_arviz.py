"""ArviZ's functions run on `Fit.to_arviz` without arguments, and give the right numbers."""

import copy
import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hcm_pymc as hcm
from hcm_pymc import compat
from hcm_pymc.results.idata import with_draws
from hcm_pymc.results.storage.additions import groups_of
from tests import example_models
from tests.example_models import BUILDERS, fitted, outcome_of

pytestmark = [
    pytest.mark.extended,
    pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto"),
    pytest.mark.filterwarnings("ignore:Variables .* look (discrete|binary)"),
]
QUIET, FEW = {"progressbar": False, "random_seed": 1}, {"prior_draws": 3}
GROUPS = {"posterior", "log_likelihood", "log_prior", "prior", "posterior_predictive"}


def elpd(idata):
    found = compat.arviz().loo(idata)
    return found.elpd if hasattr(found, "elpd") else found.elpd_loo


def plot_predictive(idata, **named):
    az = compat.arviz()
    (getattr(az, "plot_ppc_dist", None) or az.plot_ppc)(idata, **named)
    lines = [line.get_xydata() for ax in plt.gcf().axes for line in ax.lines]
    plt.close("all")
    return lines


@functools.cache
def purchases():
    data = example_models.table(120, 2)
    return data.assign(buys=1 * (data["mode"] == "car"), count=1 + data.index // 2 % 3)


def logit(formula="age + male", **common):
    outcome = hcm.Binary("buys", formula, link="logit")
    return hcm.ChoiceModel(purchases(), outcome, person="id", **common)


def sampled(model):
    """Take normal draws around the mode as a posterior, which spares a run of NUTS."""
    return model.from_idata(model.fit("map", draws=600, **QUIET))


@pytest.mark.parametrize("builder", BUILDERS)
def test_arviz_runs_on_every_builder(builder, tmp_path):
    fit, az = fitted(builder), compat.arviz()
    idata = fit.to_arviz(**FEW)
    assert set(compat.group_names(idata)) == GROUPS | {"observed_data"}
    if builder != "SpatialGOR":
        drawn = pd.Series(fit.state.estimate.draws[0, 7], fit.params.index)
        total = idata["log_likelihood"]["answers"][0, 7].sum()
        assert total == pytest.approx(fit.model.loglik(drawn), abs=0.05)
        assert elpd(idata) == pytest.approx(-fit.measures()["aic"] / 2, abs=4)
    assert_allclose(az.summary(idata, kind="stats", round_to=6)["mean"], fit.params, atol=0.2)
    assert len(plot_predictive(idata, var_names=[outcome_of(builder)])) > 20
    idata = fit.to_arviz(latents=True, draws=40, **FEW)
    assert np.isfinite(elpd(idata))
    assert any("person" in x.dims for x in idata["posterior"].data_vars.values())
    idata.to_netcdf(tmp_path / "all.nc")
    read = az.from_netcdf(tmp_path / "all.nc")
    for name, group in groups_of(idata):
        xarray.testing.assert_equal(compat.group(read, name), group)
    assert_array_equal(fit.model.from_idata(read).params, fit.model.from_idata(idata).params)


@pytest.mark.parametrize("weights", [None, "count"])
def test_loo_and_compare_equal_the_library_s_own(weights):
    fits = {x: sampled(logit(x, weights=weights)) for x in ("age", "age + male")}
    own, each = hcm.compare(fits), {name: x.to_arviz(**FEW) for name, x in fits.items()}
    assert_allclose([elpd(each[name]) for name in own.index], own["elpd_loo"], atol=1e-6)
    assert compat.arviz().compare(each).index.tolist() == own.index.tolist()


def test_a_person_without_answers_does_not_stop_loo():
    data = purchases().assign(buys=lambda x: x.buys.where(x.id != "p3"))
    fit = sampled(hcm.ChoiceModel(data, hcm.Binary("buys", "age"), person="id"))
    idata = fit.to_arviz(**FEW)
    assert_allclose(idata["log_likelihood"]["answers"].sel(person="p3"), 0, atol=1e-11)
    assert elpd(idata) == pytest.approx(hcm.compare({1: fit, 2: fit})["elpd_loo"][1], abs=1e-6)


def test_a_pairwise_fit_gets_the_full_likelihood():
    full = fitted("GHDM")
    model = example_models.model("GHDM", likelihood="pairwise", mvncd="macml")
    found, expected = (x.to_arviz(draws=5, **FEW) for x in (model.from_idata(full), full))
    assert_allclose(*(x["log_likelihood"]["answers"] for x in (found, expected)))
    assert "in place of the pairwise" in found["log_likelihood"].attrs["description"]


def test_log_prior_is_the_density_of_the_reported_values_and_power_scaling_finds_a_tight_one():
    az = compat.arviz()
    psense = getattr(az, "psense", None) or az.psens
    priors = {
        "buys_coef": hcm.Prior("Normal", mu=0, sigma=50),
        "buys_coef[male]": hcm.Prior("Normal", mu=2, sigma=0.2),
    }
    idata = sampled(logit("age + male", priors=priors)).to_arviz(prior_draws=400)
    drawn, prior = idata["posterior"]["buys_coef"], idata["prior"]["buys_coef"]
    expected = stats.norm.logpdf(drawn, [0, 0, 2], [50, 50, 0.2]).sum(axis=-1)
    assert_allclose(idata["log_prior"]["buys_coef"], expected)
    assert stats.kstest(prior[0, :, 2], stats.norm(2, 0.2).cdf).pvalue > 0.001
    _, of_age, of_male = psense(idata)["buys_coef"].to_numpy()
    assert of_male > 0.3 > of_age


def test_a_group_without_a_meaning_is_left_out_with_the_reason():
    flat = logit(priors={"buys_coef": hcm.Prior("Flat")}).fit("map", draws=20, **QUIET)
    with pytest.warns(hcm.HCMWarning, match='leaves out the group "prior". A Flat prior'):
        assert "prior" not in compat.group_names(flat.to_arviz())
    ignored = logit(priors={"buys_coef": hcm.Prior("HalfNormal")}).fit("ml", draws=20, **QUIET)
    with pytest.warns(hcm.HCMWarning, match='"log_prior". Some draws of "buys_coef"'):
        assert "log_prior" not in compat.group_names(ignored.to_arviz(**FEW))


def test_answers_are_numbers_by_outcome_and_missing_ones_are_left_out():
    data = example_models.table(100, 1).assign(visits=lambda x: x.q3 - 1)
    data = data.assign(q1=data.q1.where(data.index % 4 > 0), price=data.price.where(data.index > 2))
    data = data.assign(rank_bus=data["mode"].map({"bus": 1}), rank_car=data["mode"].map({"car": 1}))
    data = data.assign(rank_walk=data["mode"].map({"walk": 1}))
    ranking = hcm.Ranking({x: f"rank_{x}" for x in example_models.MODES}, "cost", name="task")
    outcomes = [hcm.Choice("mode", "cost"), hcm.Continuous("price", "green"), ranking]
    outcomes.append(hcm.Count("visits", "age", family="poisson"))
    own = {"latents": {"green": "age"}, "indicators": example_models.ITEMS, "person": "id"}
    fit = hcm.ICLV(data, choice=outcomes, **own).fit("map", draws=60, **QUIET)
    idata = fit.to_arviz(**FEW)
    observed, predicted = (
        compat.group(idata, x) for x in ("observed_data", "posterior_predictive")
    )
    assert observed["q1"].to_series().to_dict() == data.set_index("id").q1.dropna().to_dict()
    assert_array_equal(observed["price"], data.price.dropna())
    assert_array_equal(np.array(example_models.MODES)[observed["mode"]], data["mode"])
    assert observed["mode"].attrs["levels"] == "0: bus, 1: car, 2: walk"
    assert_array_equal(observed["task"], data.filter(like="rank_").fillna(0))
    for name, real in observed.items():
        assert predicted[name].dims == ("chain", "draw", *real.dims)
        assert predicted[name].dtype == real.dtype and (name == "price") == (real.dtype == float)
        assert predicted[name].mean() == pytest.approx(float(real.mean()), abs=0.08)
    lines = plot_predictive(idata)
    assert len(lines) > 50 * len(observed) and all(np.isfinite(x).all() for x in lines)


def test_nuts_has_arviz_s_statistics_even_in_an_older_saved_fit():
    az, fit = compat.arviz(), hcm.load(Path(__file__).parents[1] / "saved" / "format1" / "ICLV.nc")
    idata = fit.to_arviz(draws=50, **FEW)
    names = {"diverging", "energy", "lp", "tree_depth", "n_steps", "step_size", "acceptance_rate"}
    assert names <= set(idata["sample_stats"].data_vars)
    assert_array_equal(idata["sample_stats"]["lp"], fit.state.estimate.sample_stats["logp"][:, ::2])
    for plot in (az.plot_energy, az.plot_trace):
        plot(idata)
        assert any(ax.lines for ax in plt.gcf().axes)
        plt.close("all")


def test_the_seed_decides_all_and_the_fit_stays_as_it_was():
    fit = copy.copy(fitted("ICLV"))
    before, few = fit.state.estimate.draws.copy(), {"latents": True, "draws": 4, **FEW}
    first, same, other = (fit.to_arviz(random_seed=k, **few) for k in (1, 1, 2))
    for group, name in (
        ("posterior", "green"),
        ("prior", "q1_cut"),
        ("posterior_predictive", "q1"),
    ):
        assert first[group][name].equals(same[group][name])
        assert not first[group][name].equals(other[group][name])
    first["posterior"]["q1_cut"].values[:] = 0
    assert_array_equal(fit.state.estimate.draws, before)
    assert set(compat.group_names(fit.idata)) == {"posterior", "observed_data"}
    assert "green" not in fit.idata["posterior"]


def test_what_the_analyst_added_is_kept_and_thinned_alike():
    fit = sampled(logit())
    groups = dict(groups_of(fit.idata))
    ratio = groups["posterior"]["buys_coef"][..., 0].drop_vars("buys_coef_dim")
    groups["posterior"]["ratio"], groups["log_prior"] = ratio, ratio.to_dataset(name="mine")
    groups["constant_data"] = xarray.Dataset({"year": 2020})
    groups["posterior_predictive"] = ratio[:, :3].to_dataset(name="few")
    fit.idata = compat.inference_data(groups)
    with pytest.warns(hcm.HCMWarning, match='leaves out your variable "few"'):
        idata = fit.to_arviz(draws=60, **FEW)
    assert idata["constant_data"]["year"] == 2020 and list(idata["log_prior"].data_vars) == ["mine"]
    for found in (idata["posterior"]["ratio"], idata["log_prior"]["mine"]):
        assert_array_equal(found, idata["posterior"]["buys_coef"][..., 0])
    assert idata["posterior"].attrs["method"] == "draws"


def test_chains_are_thinned_alike_and_wrong_arguments_are_refused():
    model = logit()
    draws = model.fit("map", draws=40, **QUIET).state.estimate.draws.reshape(4, 10, -1)
    fit = model.from_idata(with_draws(model.core, draws).assign_attrs(method="map"))
    assert_array_equal(fit.to_arviz(draws=21, **FEW)["posterior"]["buys_coef"], draws[:, ::2])
    assert_array_equal(fit.to_arviz(draws=999, **FEW)["posterior"]["buys_coef"], draws)
    for wrong in ({"draws": 0}, {"prior_draws": 1.5}, {"latents": "yes"}, {"random_seed": -1}):
        with pytest.raises(hcm.HCMError, match=next(iter(wrong))):
            fit.to_arviz(**wrong)
    with pytest.raises(hcm.HCMError, match="nothing to draw"):
        fit.to_arviz(latents=True)

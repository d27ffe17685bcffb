"""Labels, symmetries, methods and reports of latent classes."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hcm_pymc as hcm
from hcm_pymc import compat
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.core.symmetry import align
from hcm_pymc.results.idata import with_draws
from models import sensitivity_classes, swissmetro_latent_class
from tests.oracles.iclv import ml, slope
from tests.oracles.latent_class import CASES, choice, simulated, table

QUIET = {"random_seed": 1, "progressbar": False}
THREE = CASES["tastes"]


@pytest.fixture(scope="module")
def data():
    model = hcm.ChoiceModel(table(500, 8), choice())
    first, second = (
        model.simulate({"mode_coef[cost]": c, "mode_coef[time]": t}, random_seed=0)
        for c, t in [(-1.5, -0.2), (-0.1, -1.6)]
    )
    return first.where(first["age"] + first["id"] % 3 < 1.7, second)


def two(data, **options):
    return hcm.LatentClass(
        data, choice(), **{"classes": 2, "membership": "age", "person": "id"} | options
    )


def test_a_label_names_its_class_or_level_unless_it_is_shared():
    def labels(name):
        return CASES[name].model(table(40)).parameters.index.tolist()

    assert labels("protocols")[:3] == [
        "mode_coef[cost]",
        "mode_coef[time | traders]",
        "membership_coef[Intercept@no_bus]",
    ]
    assert labels("scale")[2:4] == ["mode_scale[stated]", "class_scale[noisy]"]
    assert labels("ordinal criteria")[1::3] == [
        "mode_coef[cost | cost 2]",
        "mode_coef[time | time 3]",
        "membership_time_cut[2]",
        "membership_corr[time, cost]",
    ]
    own = {"a": hcm.Utility(), "b": hcm.Utility(alternatives=["car", "walk"])}
    model = hcm.LatentClass(table(40), choice(None, constants=True), classes=own)
    assert model.parameters.index[2:3].tolist() == ["mode_coef[Intercept@walk | b]"]


@given(st.sampled_from(list(permutations(range(3)))), st.integers(0, 99))
def test_renaming_classes_changes_neither_likelihood_nor_prior_and_is_undone(order, seed):
    core = THREE.model(table(20)).core
    point = np.array(THREE.truth)
    draw = point + 0.1 * np.random.default_rng(seed).standard_normal(len(point))
    other = core.relabelling.permuted(draw, order)
    assert_allclose(core.likelihood.by_person(other), core.likelihood.by_person(draw))
    priors = [
        ParameterTransform(core.parameters).log_prior(
            dict(zip(core.parameters.labels, x, strict=True))
        )
        for x in (draw, other)
    ]
    assert priors[0] == pytest.approx(priors[1])
    assert_allclose(align(core, np.array([[draw, other]]), point), [[draw, draw]])
    assert_allclose(core.ordered(other), core.ordered(draw))


def test_a_reversed_criterion_is_turned_back():
    case = CASES["ordinal criteria"]
    core, point = case.model(table(20)).core, np.array(case.truth)
    turned = np.array([-0.2, -2.0, -3.0, -1.0, 0.1, -0.8, -0.7, 0.5, -0.7, -0.2, -0.4])
    assert_allclose(core.likelihood.by_person(turned), core.likelihood.by_person(point))
    assert_allclose(core.ordered(turned), point)
    assert_allclose(align(core, turned[None], point)[0], point)


def test_only_classes_that_nothing_tells_apart_are_swapped(data):
    def groups(**options):
        return two(data, **options).core.relabelling.groups

    assert groups(classes={"a": hcm.Utility(), "b": hcm.Uniform(), "c": hcm.Utility()}) == [[0, 2]]
    assert groups(classes=3, fixed={"mode_coef[time | class1]": 0}) == [[1, 2]]
    assert groups(priors={"mode_coef[time]": hcm.Prior("Normal", mu=-1)}) == [[0, 1]]
    assert groups(priors={"mode_coef[time | class2]": hcm.Prior("Normal", mu=-1)}) == []
    assert groups(fixed={"membership_coef[age@class2]": 1}) == []


def test_a_fit_is_the_same_from_either_order_of_classes_or_of_rows_and_in_other_units(data):
    fit = ml(two(data))
    assert fit.class_shares()["share"].is_monotonic_decreasing
    start = {
        "mode_coef[time | class1]": -1.6,
        "mode_coef[cost | class1]": 0,
        "mode_coef[cost | class2]": -1.5,
    }
    assert_allclose(ml(two(data), starts=start).params, fit.params, atol=1e-4)
    other = two(data[::-1].assign(age=2000 + 10 * data["age"]))
    assert_allclose(ml(other, "map").params[:4], ml(two(data), "map").params[:4], atol=1e-4)
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.class_probabilities(), fit.class_probabilities())


@pytest.mark.extended
@pytest.mark.parametrize(("method", "options"), [("advi", {}), ("nuts", {"chains": 2})])
def test_a_posterior_agrees_with_the_mode(data, method, options):
    fit, mode = two(data).fit(method, **options, **QUIET), ml(two(data), "map")
    assert fit.converged
    assert (abs(fit.params - mode.params) < 0.4 * mode.summary()["sd"]).all()
    assert_allclose(fit.summary()["sd"], mode.summary()["sd"], rtol=0.15)
    assert abs(fit.class_probabilities() - mode.class_probabilities()).mean().max() < 0.005


@pytest.mark.slow
def test_the_pymc_model_has_its_gradient_and_its_draws_can_be_aligned():
    model, truth = simulated("a rating and an indicator", 150)
    with model.build() as built:
        density = built.logp_dlogp_function(ravel_inputs=True)
        density.set_extra_values({})
        x = np.random.default_rng(0).standard_normal(len(truth))
        assert_allclose(density(x)[1], slope(lambda y: density(y)[0], x), rtol=1e-4, atol=1e-4)
        prior = pm.sample_prior_predictive(10, random_seed=1)
    assert np.isfinite(prior["prior_predictive"]["answers"]).all()
    core = model.core
    both = np.array([[truth], [core.relabelling.permuted(truth.to_numpy(), [1, 0])]])
    aligned = model.align(compat.inference_data({"posterior": with_draws(core, both[::-1])}))
    assert_allclose(aligned["posterior"]["membership_coef"], -0.5)
    assert_allclose(aligned["posterior"]["mode_coef"][:, 0], [truth[4:8]] * 2)


def test_shares_profiles_entropy_and_the_number_of_classes(data, recwarn):
    fits = [ml(two(data, classes=k), "map", starts=4) for k in (1, 2, 3)]
    fit, compared = fits[1], hcm.compare_classes(fits)
    assert compared["BIC"].idxmin() == 2
    assert compared.loc[2, "BIC"] == pytest.approx(6 * np.log(500) - 2 * fit.loglik)
    second, members = (data["age"] + data["id"] % 3 >= 1.7)[::8], fit.class_probabilities()
    right = np.mean((members["class2"] > 0.5) == second.to_numpy())
    assert right == pytest.approx(members.max(axis=1).mean(), abs=0.02)
    assert fit.class_shares().loc["class2", "share"] == pytest.approx(second.mean(), abs=0.02)
    assert fit.entropy() == pytest.approx(1 + (members * np.log2(members)).sum(axis=1).mean())
    ages = data["age"][::8]
    assert_allclose(
        fit.class_profiles().loc["age"], [*ages.groupby(second).mean(), ages.mean()], atol=0.04
    )
    assert fit.class_profiles("male + usual").index.tolist() == [
        "male",
        "usual[T.car]",
        "usual[T.walk]",
    ]
    with pytest.raises(hcm.SpecificationError, match="different answers"):
        hcm.compare_classes([fit, ml(two(data[8:]), starts=1)])
    with pytest.raises(hcm.SpecificationError, match="no classes"):
        ml(hcm.ChoiceModel(data, choice())).class_probabilities()


def test_an_empty_a_duplicated_and_a_runaway_class_are_named(data, recwarn):
    ml(
        two(
            data,
            classes={"a": hcm.Utility(), "b": hcm.Utility(), "c": hcm.Captive("car")},
            membership=None,
        ),
        starts=3,
    )
    plain = hcm.ChoiceModel(data, choice()).simulate(
        {"mode_coef[cost]": -1, "mode_coef[time]": -1}, 3
    )
    assert "are duplicates" in str(ml(two(plain, membership=None), "map", starts=3))
    extreme = hcm.ChoiceModel(data, choice()).simulate(
        {"mode_coef[cost]": 0, "mode_coef[time]": -1e9}
    )
    classes = {"a": hcm.Utility(), "b": hcm.Utility(ignore="cost")}
    mixed = plain.assign(mode=plain["mode"].where(data["id"] % 2 == 0, extreme["mode"]))
    assert not ml(two(mixed, classes=classes, membership=None), starts=3).converged
    heard = " ".join(str(x.message) for x in recwarn)
    for part in [
        'class "c" is empty',
        '"class1" and "class2" are duplicates',
        'maximum in "mode_coef[time | b]"',
    ]:
        assert part in heard


def test_a_class_that_shrinks_onto_equal_numbers_is_set_aside():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.append(rng.normal(0, 1, 200), rng.normal(4, 0.5, 100)).round(1)})
    start = {"y_coef[Intercept | class2]": data["y"][0], "y_sd[class2]": 1e-3}
    fit = ml(hcm.LatentClass(data, hcm.Continuous("y"), classes=2), starts=[start, {}, {}])
    assert "the sd of a class vanished" in str(fit)
    assert fit.params["y_sd[class2]"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.extended
def test_the_case_studies_run(capsys):
    swissmetro_latent_class.main(starts=6)
    assert "cheapest" in capsys.readouterr().out
    data, truth = hcm.datasets.simulate_sensitivities(random_seed=0)
    model = sensitivity_classes.build(data)
    assert set(truth.index) == set(model.parameters.index)
    point = model.core.read(truth)
    scores = model.core.likelihood.adapted_to(point).with_scores(point)[1]
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 3.5


@pytest.mark.slow
@pytest.mark.promise
def test_the_study_of_sensitivities_recovers_its_parameters():
    data, truth = hcm.datasets.simulate_sensitivities(random_seed=1)
    found = ml(sensitivity_classes.build(data)).summary().join(truth)
    assert (abs(found["estimate"] - found["truth"]) < 3.5 * found["sd"]).all()

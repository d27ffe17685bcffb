"""Pooled terms and nested priors are saved as data. Terms and PyMC's priors are given again."""

import subprocess
import sys

import pandas as pd
import pytest

import hcm_pymc as hcm
from tests import example_models

DATA = example_models.table(80, 3).assign(zone=lambda x: x.index // 30)


def fitted(outcome, **common):
    model = hcm.ChoiceModel(DATA, outcome, person="id", **common)
    return model.fit("map", draws=20, random_seed=1, progressbar=False)


def test_pooled_terms_and_nested_priors_come_back_whole(tmp_path):
    nested = hcm.Prior("Normal", mu=0, sigma=hcm.Prior("LogNormal", mu=0, sigma=0.3))
    fit = fitted(example_models.choice("(1 | zone) + s(age)"), priors={"mode_coef": nested})
    fit.save(tmp_path / "fit.nc", data="used")
    loaded, new = hcm.load(tmp_path / "fit.nc"), DATA.head(4).assign(zone=[0, 1, 2, 99])
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.model.parameters, fit.model.parameters)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))


@pytest.mark.extended
def test_a_fit_opens_without_its_code_and_is_fitted_again_with_it(tmp_path):
    import pymc as pm

    path = tmp_path / "fit.nc"
    terms = {"line": lambda data: pm.Normal("slope") * data["price"]}
    priors = {"mode_coef[cost]": pm.Laplace.dist(0, 1)}
    fit = fitted(example_models.choice("line"), terms=terms, priors=priors)
    fit.save(path, data="used")
    script = (
        "import sys, hcm_pymc as hcm; print(hcm.load(sys.argv[1])); "
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert (shown.returncode, shown.stdout.strip()) == (0, str(fit).strip()), shown.stderr
    with pytest.raises(hcm.SpecificationError, match=r"hcm.load\(path, priors="):
        hcm.load(path, terms=terms).model.fit("map", progressbar=False)
    with pytest.raises(hcm.SpecificationError, match="differs"):
        hcm.load(path, priors={"mode_coef[cost]": pm.Laplace.dist(0, 2)})
    model = hcm.load(path, terms=terms, priors=priors).model
    again = model.fit("map", draws=20, random_seed=1, progressbar=False)
    pd.testing.assert_series_equal(again.params, fit.params)

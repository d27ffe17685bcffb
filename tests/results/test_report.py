"""The printed fit says how the answers were read, and puts each parameter under its equation."""

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from hcm_pymc.results.report import equations_of
from tests import example_models

DATA = example_models.table(60, 2)


def test_every_form_names_the_event_and_counts_the_unanswered_tasks():
    owns = pd.Series(np.where(DATA.q1 > 1, "owner", "renter")).mask(DATA.index < 7)
    outcome = hcm.Binary("home", "age", levels=["renter", "owner"])
    fit = hcm.ChoiceModel(DATA.assign(home=owns), outcome).fit("ml", progressbar=False, draws=10)
    for text in (str(fit), fit.to_html(), fit.to_latex()):
        assert "owner" in text and "renter" not in text
        assert "113 answered tasks and 7 unanswered" in text


def test_a_name_that_starts_another_variable_keeps_its_own_heading():
    outcomes = [
        hcm.Choice("mode", "cost + green:t", random={"cost": "normal"}),
        hcm.Continuous("time_bus", name="mode_random_sd"),
        hcm.Continuous("time_car", name="latent"),
    ]
    items = [hcm.Ordinal("q1", "green", name="green_coef"), hcm.Ordinal(["q2", "q3"], "green")]
    data = DATA.assign(**{f"t_{x}": DATA[f"time_{x}"] for x in example_models.MODES})
    own = {"latents": {"green": "age"}, "indicators": items, "skew": True, "person": "id"}
    headings = equations_of(hcm.ICLV(data, choice=outcomes, **own).core)
    assert headings["mode_random_sd[cost]"] == "Outcome mode"
    assert headings["latent_coef[Intercept]"] == "Outcome latent"
    assert headings["latent_skew[green]"] == "Errors of the latents"
    assert headings["green_coef[age]"] == "Latent green"
    assert headings["green_coef_coef[green]"] == "Indicator green_coef"

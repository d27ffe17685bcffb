"""Parameters in formulas, against hand-written likelihoods and columns computed beforehand."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax
from scipy.stats import norm

import hcm_pymc as hcm
from hcm_pymc.inference.starts.rough import rough_start
from tests import example_models
from tests.example_models import ITEMS, MODES
from tests.results.known_fits import fit_at

POWER, WEIGHT = 0.4, -0.3


def survey(tasks):
    data, rng = example_models.table(40, tasks), np.random.default_rng(1)
    data[[f"rank_{x}" for x in MODES]] = np.argsort(rng.random((len(data), 3))) + 1
    return data.assign(trips=rng.poisson(2, len(data)), size=np.exp(data.age), zone=data.q1)


SMALL = survey(1)


def long(data):
    stubs = ["cost", "time", "curved_time", "added_time"]
    stubs = [x for x in stubs if f"{x}_car" in data]
    wide = data.assign(task=range(len(data)))
    table = pd.wide_to_long(wide, stubs, "task", "alt", sep="_", suffix=r"\w+").reset_index()
    return table.assign(chosen=table["alt"] == table["mode"])


def on_mode(generic, **options):
    return lambda f, **x: hcm.ChoiceModel(
        f.data(2), hcm.Choice("mode", f(generic), **f.each(options)), person="id", **x
    )


def iclv(f, **common):
    items = [ITEMS, hcm.Continuous("price", f("green + {size} + <size>"))]
    mode = hcm.Choice("mode", f("cost + green:{time} + <time>"), kernel="probit")
    latents = {"green": f("male + {price_level} + <price_level>")}
    return hcm.ICLV(
        f.data(1), latents=latents, indicators=items, choice=mode, person="id", **common
    )


def ghdm(f, **common):
    outcomes = [
        hcm.Ordinal("level", f("green + {price}")),
        hcm.Count("trips", f("green + {size} + <size>")),
    ]
    return hcm.GHDM(
        f.data(1), latents={"green": "age"}, indicators=ITEMS, outcomes=outcomes, **common
    )


def classes(f, **common):
    mode, membership = hcm.Choice("mode", f("cost + {time}")), hcm.LogitMembership(f("{price}"))
    return hcm.LatentClass(f.data(3), mode, classes=3, membership=membership, person="id", **common)


def choice_sets(f, **common):
    sets = hcm.ChoiceSets({"car": f("{time} + <cost>")})
    return hcm.LatentClass(f.data(3), hcm.Choice("mode", "cost"), membership=sets, **common)


def spatial(f, **common):
    where = {"coordinates": ["x", "y"], "spatial_weights": hcm.Nearest(4)}
    return hcm.SpatialGOR(f.data(1), hcm.Ordinal("level", f("{price} + <size>")), **where, **common)


# {x} is a Box-Cox transform of x, and <x> an offset.
MODELS = {
    "interactions": on_mode("{time} + male:{time} + C(region):{cost} + {cost}:{time} + <time>"),
    "specific": on_mode("cost", specific={"car": "{time} + <price>", "walk": "male + {price}"}),
    "scale": on_mode("cost + time", scale="{price} + <size>"),
    "random": on_mode("cost + {time}", random={"{time}": "-lognormal"}),
    "willingness to pay": on_mode("{cost} + {time}", wtp="{cost}"),
    "groups": on_mode("cost + {time} + (0 + {time} | zone)"),
    "long": lambda f, **x: hcm.ChoiceModel(
        long(f.data(2)),
        hcm.Choice("chosen", f("cost + {time} + <time>"), task="task", alternative="alt"),
        **x,
    ),
    "ranking": lambda f, **x: hcm.ChoiceModel(
        f.data(1), hcm.Ranking({x: f"rank_{x}" for x in MODES}, f("{cost} + <time>")), **x
    ),
    "ICLV": iclv,
    "GHDM": ghdm,
    "LatentClass": classes,
    "choice sets": choice_sets,
    "SpatialGOR": spatial,
}
NAMES = ["time", "cost", "price", "size", "price_level"]


class Spelling:
    """Writes a formula with the parameters, or with columns that NumPy computed at their values."""

    def __init__(self, has_parameters):
        self.curved = "boxcox({0}, power)" if has_parameters else "curved_{0}"
        self.added = "offset(weight * {0} ** (3 * power))" if has_parameters else "added_{0}"
        self.has_parameters, self.has_offset = has_parameters, False

    def __call__(self, text):
        self.has_offset |= "<" in text
        for name in NAMES:
            text = text.replace(f"{{{name}}}", self.curved.format(name))
            text = text.replace(f"<{name}>", self.added.format(name))
        return text

    def each(self, x):
        if not isinstance(x, dict):
            return self(x)
        return {self(key): self.each(value) for key, value in x.items()}

    def data(self, tasks):
        data = survey(tasks).assign(price_level=lambda x: np.exp(x.x / x.x.max()))
        for name in () if self.has_parameters else list(data):
            if name in NAMES or name.partition("_")[0] in ("time", "cost"):
                data[f"curved_{name}"] = (data[name] ** POWER - 1) / POWER
                data[f"added_{name}"] = WEIGHT * data[name] ** (3 * POWER)
        return data


def differences(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([(function(point + x) - function(point - x)) / 2e-6 for x in steps])


@pytest.mark.extended
@pytest.mark.parametrize("name", MODELS)
def test_a_term_with_a_parameter_is_its_column_at_that_value(name):
    spelling = Spelling(False)
    plain = MODELS[name](spelling).core
    starts = {"power": 1.0} | ({"weight": 0.0} if spelling.has_offset else {})
    core = MODELS[name](Spelling(True), parameters=starts).core
    values = pd.Series(plain.read(rough_start(plain, use_priors=True)), plain.parameters.labels)
    is_moved = [x.role in ("cause", "coefficient", "spatial lag") for x in plain.parameters]
    values[is_moved] = np.random.default_rng(0).uniform(0.2, 0.5, sum(is_moved))
    values[values.index.str.contains("added_")] = 1.0
    renamed = values.rename(
        lambda label: Spelling(True)(re.sub(r"curved_(\w+)", r"{\1}", label))
    ).to_dict()
    renamed |= {"power": POWER, "weight": WEIGHT}
    point = np.array([renamed[x] for x in core.parameters.labels])
    likelihood = core.likelihood.adapted_to(point)
    expected = plain.likelihood.adapted_to(values.to_numpy()).by_person(values.to_numpy())
    assert_allclose(likelihood.by_person(point), expected, atol=1e-6)
    slopes = differences(likelihood.by_person, point)
    assert_allclose(likelihood.with_gradient(point)[1], slopes.sum(axis=1), rtol=1e-5, atol=1e-4)


def fits_by_group():
    """Give the same fit with a parameter and with a column, and data with a new level."""
    data, fits = Spelling(False).data(4), []
    for term, starts in (("boxcox(time, power)", {"power": 1.0}), ("curved_time", None)):
        mode = hcm.Choice(
            "mode",
            f"(0 + {term} | zone) + cost",
            specific={"car": term},
            random={"Intercept@walk": "normal"},
        )
        model = hcm.ChoiceModel(data, mode, person="id", parameters=starts)
        fits.append(
            fit_at(model, dict.fromkeys(model.parameters.index, POWER) | {"mode_coef[cost]": -1.0})
        )
    return fits, data.head(12).assign(zone=[1, 9] * 6)


@pytest.mark.extended
def test_predictions_for_new_levels_and_after_a_history_follow_the_parameter():
    fits, new = fits_by_group()
    for options in ({}, {"history": True}):
        assert_allclose(*(x.predict(new, **options) for x in fits), atol=1e-6)


@pytest.mark.slow
def test_the_surplus_at_a_new_level_follows_the_parameter():
    fits, new = fits_by_group()
    toll = new.assign(cost_car=new.cost_car + 1)
    found, expected = (x.consumer_surplus(toll, base=new, cost="cost") for x in fits)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.extended
def test_a_function_of_terms_may_stand_in_a_scale():
    terms = {"noise": lambda data: data["price"] / 4}
    mode = hcm.Choice("mode", "time", scale="noise")
    found = log_likelihood(hcm.ChoiceModel(SMALL, mode, terms=terms), {"mode_coef[time]": -1.0})
    utilities = [-SMALL[f"time_{x}"] * np.exp(SMALL.price / 4) for x in MODES]
    assert found == pytest.approx(logit(utilities, SMALL, MODES))


def log_likelihood(model, values):
    core = model.core
    point = np.array([values.get(x, 0.0) for x in core.parameters.labels])
    return core.likelihood.by_person(point).sum()


def logit(utilities, data, alternatives):
    chosen = [alternatives.index(x) for x in data["mode"]]
    return log_softmax(np.column_stack(utilities), axis=1)[np.arange(len(data)), chosen].sum()


def test_the_zeros_of_an_unavailable_alternative_reach_no_power():
    data = survey(2)
    data["has_car"] = (data["mode"] == "car") | (data.index % 2 == 0)
    data["time_car"] *= data.has_car
    mode = hcm.Choice("mode", "boxcox(time, power)", available={"car": "has_car"})
    model = hcm.ChoiceModel(data, mode, parameters={"power": 0.0})
    utilities = [2 - 2 / data[f"time_{x}"] for x in MODES]
    utilities[1] = utilities[1].where(data.has_car, -np.inf)
    found = log_likelihood(model, {"power": -1.0, "mode_coef[boxcox(time, power)]": 2.0})
    assert found == pytest.approx(logit(utilities, data, MODES))


@pytest.mark.parametrize("placeholder", [0.0, np.nan, "-"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("boxcox(cost, p)", lambda x: (1 - x.cost**-0.5) * 2),
        ("boxcox(cost + p + 1, 2)", lambda x: ((x.cost + 0.5) ** 2 - 1) / 2),
        ("boxcox(cost, 2) + offset(p * time)", lambda x: (x.cost**2 - 1) / 2 - x.time / 2),
        ("I(np.log(cost) * price ** p)", lambda x: np.log(x.cost) * x.price**-0.5),
        (
            "offset((cost / price) ** p + price / time)",
            lambda x: (x.price / x.cost) ** 0.5 + x.ratio,
        ),
        ("offset(p * price * np.log(cost))", lambda x: -x.price * np.log(x.cost) / 2),
    ],
)
def test_an_opt_out_gets_nothing_from_the_attributes_that_it_lacks(placeholder, term, expected):
    data = survey(1).assign(cost_walk=placeholder, time_walk=placeholder)
    model = hcm.ChoiceModel(data, hcm.Choice("mode", term), parameters={"p": 1.0})
    rows = (data.assign(cost=data[f"cost_{x}"], time=data[f"time_{x}"]) for x in MODES[:2])
    utilities = [*(expected(x.assign(ratio=x.price / x.time)) for x in rows), np.zeros(len(data))]
    values = {x: 1.0 for x in model.parameters.index if "Intercept" not in x} | {"p": -0.5}
    assert log_likelihood(model, values) == pytest.approx(logit(utilities, data, MODES))


def test_an_alternative_that_lacks_one_attribute_of_a_sum_keeps_the_others():
    data = survey(1).rename(columns={"cost_bus": "wait"})
    generic = "offset(-boxcox(time + p * delay, 0.5) + np.log(delay))"
    mode = hcm.Choice("mode", generic, attributes={"delay": {"bus": "wait"}})
    model = hcm.ChoiceModel(data, mode, parameters={"p": 1.0})
    times = [data.time_bus + 3 * data.wait, data.time_car, data.time_walk]
    utilities = [2 - 2 * np.sqrt(x) for x in times]
    utilities[0] += np.log(data.wait)
    assert log_likelihood(model, {"p": 3.0}) == pytest.approx(logit(utilities, data, MODES))


def test_a_multiplier_that_reads_a_lacking_attribute_leaves_its_term():
    data = survey(1)
    mode = hcm.Choice("mode", "cost:np.exp(p * delay)", attributes={"delay": {"bus": "time_bus"}})
    model = hcm.ChoiceModel(data, mode, parameters={"p": 0.0})
    utilities = [data.cost_bus * np.exp(data.time_bus / 2), data.cost_car, data.cost_walk]
    found = log_likelihood(model, {"p": 0.5, "mode_coef[cost:np.exp(p * delay)]": 1.0})
    assert found == pytest.approx(logit(utilities, data, MODES))


def test_offsets_alone_write_a_whole_logit():
    data = survey(3)
    usual = hcm.Choice("mode", "cost", specific={"car": "male"})
    specific = {"car": "offset(car + car_male * male)", "walk": "offset(walk)"}
    written = hcm.Choice("mode", "offset(b * cost)", specific=specific, constants=False)
    starts = dict.fromkeys(["car", "walk", "b", "car_male"], 0.0)
    expected = hcm.ChoiceModel(data, usual).fit("ml", progressbar=False).summary()
    found = hcm.ChoiceModel(data, written, parameters=starts).fit("ml", progressbar=False).summary()
    assert_allclose(found.loc[list(starts)], expected, atol=1e-3)


def test_an_exposure_is_an_offset_without_parameters():
    data = survey(1)
    rest = data.price - 2 * np.log(data["size"])
    residuals = rest - rest.groupby(data.male).transform("mean")
    outcome = hcm.Continuous("price", "male + 2:offset(np.log(size))")
    fit = hcm.ChoiceModel(data, outcome).fit("ml", progressbar=False)
    assert fit.loglik == pytest.approx(norm.logpdf(residuals, 0, residuals.std(ddof=0)).sum())


def test_columns_may_be_called_offset_and_boxcox():
    data = survey(1).assign(offset=lambda x: x.age, boxcox=lambda x: x["size"])
    found, expected = (
        hcm.ChoiceModel(data, hcm.Continuous("price", x)).core.design.equations["price"].index
        for x in ("offset + boxcox + I(offset * boxcox)", "age + size + I(age * size)")
    )
    assert not found.offsets and (found.matrix != expected.matrix).nnz == 0


@pytest.mark.parametrize(
    ("generic", "parameters", "message"),
    [
        ("boxcox(time, powr)", "power", r'no column "powr".*mean "power".*parameters=\{"powr"'),
        ("boxcox(time, power)", "", r'parameters=\{"power": 1.0\}'),
        ("boxcox(tme, power)", "power", 'mean "time"'),
        ("boxcox(cost, age)", "age", "name of a column"),
        ("boxcox(cost, time)", "time", "name of an attribute"),
        ("time", "power", '"power".*no formula'),
        ("time + power", "power", r"offset\(power \* x\)"),
        ("power:time", "power", r"offset\(power \* x\)"),
        ("time + np.exp(power)", "power", "no column"),
        ("I(time > power)", "power", "comparison or a step"),
        ("np.floor(time * power)", "power", r"floor\(\), which jumps"),
        ("C(time * power)", "power", r"inside C\(\)"),
        ("bs(time ** power, df=4)", "power", r"inside bs\(\)"),
        ("s(time ** power)", "power", r"inside s\(\)"),
        ("center(time ** power)", "power", "computed once"),
        ("I(time / (time ** power).mean())", "power", "computed once"),
        ("offset(power * C(zone) * time)", "power", "one number a row"),
        ("offset(power * region * time)", "power", "is a factor"),
        ("boxcox(time)", "", "a variable and a power"),
        ("male:offset(time)", "", "term of its own"),
        ("I(2 * offset(time))", "", "term of its own"),
        ("time + (0 + offset(cost) | zone)", "", "term of its own"),
        ("cost - offset(time)", "", r"offset\(-x\)"),
        ("cost + offset(power * age)", "power", "cancels"),
        ("cost + offset(power)", "power", "cancels"),
        ("cost + time ** power", "power", r"I\(time \*\* 0.5\)"),
        ("I(time ^ power)", "power", r"\*\*"),
    ],
)
def test_a_slip_is_named_when_the_model_is_defined(generic, parameters, message):
    with pytest.raises(hcm.HCMError, match=message):
        starts = dict.fromkeys(parameters.split(), 1.0)
        hcm.ChoiceModel(SMALL, hcm.Choice("mode", generic), parameters=starts)


@pytest.mark.parametrize(
    ("generic", "value", "start", "subject"),
    [
        ("boxcox(time, power)", 0.0, 0.0, "The term"),
        ("boxcox(time, power)", -1.0, 1.0, "The term"),
        ("offset(power * np.log(time))", 0.0, 1.0, "The term"),
        ("I(time ** power)", -1.0, 1.0, "The gradient of the term"),
    ],
)
def test_a_term_that_is_not_finite_is_named_with_its_rows(generic, value, start, subject):
    wrong = SMALL.copy()
    wrong.loc[[7, 31], "time_car"] = value
    mode, common = hcm.Choice("mode", generic), {"parameters": {"power": start}}
    message = rf'^{subject} "{re.escape(generic)}".*power = {start:g} in 2 rows.*7, 31.*time = '
    with pytest.raises(hcm.DataError, match=message):
        hcm.ChoiceModel(wrong, mode, **common)
    with pytest.raises(hcm.DataError, match=message):
        hcm.ChoiceModel(SMALL, mode, **common).core.designer.for_prediction(wrong, ["mode"])


@pytest.mark.parametrize(("power", "start"), [(0.5, 0.0), (-0.5, 1.0)])
def test_new_data_are_checked_at_the_estimates_and_not_at_the_start(power, start):
    noise = np.random.default_rng(0).normal(0, 0.01, len(SMALL))
    data = SMALL.assign(spent=(SMALL.price**power - 1) / power + noise)
    outcome = hcm.Continuous("spent", "boxcox(price, power)")
    fit = hcm.ChoiceModel(data, outcome, parameters={"power": start}).fit("ml", progressbar=False)
    free = pd.DataFrame({"price": [1.0, 0.0]})
    if power > 0:
        assert_allclose(np.ravel(fit.predict(free)), [0, -2], atol=0.1)
    else:
        with pytest.raises(hcm.DataError, match=r"estimate power = -0\.\d+ in 1 row.*price = 0"):
            fit.predict(free)

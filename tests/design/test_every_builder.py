"""What real data does to choice software, on each builder that it applies to."""

import functools
import io

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hcm_pymc as hcm
from hcm_pymc.kernels.threads import use_threads
from tests import example_models
from tests.oracles.iclv import ml

WITH_CHOICE = example_models.BUILDERS[:-1]
every = pytest.mark.parametrize("builder", example_models.BUILDERS)
choosing = pytest.mark.parametrize("builder", WITH_CHOICE)
WORDS = ["jamais", "très peu", "souvent"]


def loglik(builder, data, **common):
    return example_models.model(builder, data, **common).loglik(
        example_models.fitted(builder).params
    )


def same(builder):
    return pytest.approx(example_models.fitted(builder).loglik, abs=1e-4)


def cost_of(builder):
    return "price" if builder == "SpatialGOR" else "cost_bus"


def edited(data, column, rows, value):
    return data.assign(**{column: data[column].astype(object).mask(data.index.isin(rows), value)})


def build(builder, data, outcome, items=example_models.ITEMS, **common):
    """Give each builder one outcome, with as little else as it needs."""
    common, attitude = (
        {"person": "id", **common},
        {"latents": {"green": "age"}, "indicators": items},
    )
    if builder == "SpatialGOR":
        return hcm.SpatialGOR(
            data,
            outcome,
            coordinates=["x", "y"],
            spatial_weights=hcm.Nearest(4),
            godambe="windows",
            **common,
        )
    if builder == "LatentClass":
        return hcm.LatentClass(data, outcome, classes=2, **common)
    if builder == "ICLV":
        return hcm.ICLV(data, choice=outcome, **attitude, **common)
    if builder == "GHDM":
        return hcm.GHDM(data, outcomes=outcome, **attitude, **common)
    return hcm.ChoiceModel(data, outcome, **common)


def at_values(model):
    """Give the log-likelihood and its gradient at values that depend on the position alone."""
    point = np.sort(np.sin(np.arange(len(model.parameters))) / 2)
    return np.append(*model.core.likelihood.adapted_to(point).with_gradient(point))


def as_long(data):
    parts = (
        data.assign(
            task=data.index,
            option=x,
            cost=data[f"cost_{x}"],
            time=data[f"time_{x}"],
            mode=data["mode"] == x,
        )
        for x in example_models.MODES
    )
    return pd.concat(parts, ignore_index=True).filter(regex="^(?!cost_|time_)")


LONG = {"task": "task", "alternative": "option"}
FORMS = {
    "numbered ids": lambda x: x.assign(id=x.id.str[1:].astype(int) * 7 % 1009),
    "duplicated index": lambda x: x.set_axis(np.arange(len(x)) % 5),
    "booleans": lambda x: x.astype({"male": bool}),
    "nullable": lambda x: x.convert_dtypes(),
    "arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "polars": polars.from_pandas,
    "categoricals": lambda x: x.astype({"mode": "category", "id": "category"}),
    "numbers as text": lambda x: x.astype(
        dict.fromkeys(["age", "q1", "level", "cost_bus", "x"], str)
    ),
    "float codes": lambda x: x.astype({"q1": float, "level": float}),
    "BOM and spaces": lambda x: x.rename(columns={"id": "\ufeffid", "age": " age ", "x": "x "}),
}


@pytest.mark.extended
@every
def test_the_form_of_the_table_does_not_matter(builder):
    for name, form in FORMS.items():
        assert loglik(builder, form(example_models.data_of(builder))) == same(builder), name


@every
def test_faults_are_named_with_their_place(builder):
    data, cost = example_models.data_of(builder), cost_of(builder)
    text = data.to_csv(index=False)
    for faulty, message in (
        (edited(data, cost, [4, 9], np.nan), rf'"{cost}".*2 rows \(at index 4, 9\)'),
        (edited(data, cost, [4], np.inf), rf'"{cost}".*infinite in 1 row'),
        (edited(data, cost, [2], "3,5"), 'decimal=","'),
        (edited(data, cost, [2], "1 200"), "thousands"),
        (data.reindex([*data.index, 9000]), r'dropna\(how="all"\)'),
        (pd.read_csv(io.StringIO(text.replace(",", ";"))), 'sep=";"'),
        (pd.read_csv(io.StringIO(f"Survey\n{text}")), "header=1"),
        (data.rename(columns=str.upper), "Did you mean"),
    ):
        with pytest.raises(hcm.DataError, match=message):
            example_models.model(builder, faulty)
    label = example_models.fitted(builder).params.index[1]
    for wrong in (
        {"fixed": {label + "x": 0}},
        {"priors": {label + "x": hcm.Prior("Normal")}},
        {"tied": [[label, label + "x"]]},
        {"fixd": {}},
    ):
        with pytest.raises(hcm.SpecificationError, match="Did you mean"):
            example_models.model(builder, **wrong)


@pytest.mark.parametrize("builder", ["ChoiceModel", "ICLV", "LatentClass", "GHDM"])
def test_a_persons_value_that_differs_is_named(builder):
    column = "w" if builder == "ChoiceModel" else "age"
    with pytest.raises(hcm.DataError, match=f'"{column}" must have one value a person.*"p1"'):
        example_models.model(builder, edited(example_models.table(60), column, [5], 9.0))


@choosing
def test_layouts_and_codes_of_alternatives(builder):
    data = example_models.table(60).assign(
        has_car=lambda x: (x["mode"] == "car") | (x.index % 3 > 0)
    )
    wide = functools.partial(
        hcm.Choice, "mode", "cost + time", kernel="probit" if builder == "GHDM" else "logit"
    )
    offered = {"available": {"car": "has_car"}}
    expected = at_values(build(builder, data, wide(**offered)))
    holes, long = (
        data.assign(cost_car=data.cost_car.where(data.has_car)),
        as_long(data).query("has_car or option != 'car'"),
    )
    models = [build(builder, holes, wide(**offered)), build(builder, long, wide(**LONG))]
    for codes in ([0, 1, 2], [5, 1, 2], [1.0, 3.0, 2.0]):
        coded = data.assign(
            mode=data["mode"].map(dict(zip(example_models.MODES, codes, strict=True)))
        )
        models.append(
            build(
                builder,
                coded,
                wide(alternatives=dict(zip(codes, example_models.MODES, strict=True)), **offered),
            )
        )
    for model in models:
        assert_allclose(at_values(model), expected, atol=1e-6)
    by_car = data.index[data["mode"] == "car"][:2]
    for table, outcome, message in (
        (edited(data, "mode", by_car, "CAR "), wide(), "several ways"),
        (edited(data, "has_car", by_car, False), wide(**offered), '"car" is chosen in 2 rows'),
        (
            long.assign(mode=long["mode"] | (long.task == 3)),
            wide(**LONG),
            "more than one alternative",
        ),
        (
            long.assign(mode=long["mode"] & (long.task != 3)),
            wide(**LONG),
            "no alternative as chosen",
        ),
        (data, hcm.Choice("mode", "cost + male"), r'say nothing about "mode_coef\[male'),
    ):
        with pytest.raises(hcm.DataError, match=message):
            build(builder, table, outcome)


@every
def test_ordered_answers(builder):
    data = example_models.table(120, 1)
    outcome = functools.partial(hcm.Ordinal, "level", "price + male")
    expected = at_values(build(builder, data, outcome()))
    words = data.assign(level=np.array(WORDS)[data.level])
    ordered = words.assign(level=pd.Categorical(words.level, WORDS, ordered=True))
    accented = (
        data.rename(columns={"price": "prix payé"}),
        hcm.Ordinal("level", "`prix payé` + male"),
    )
    for table, own in ((words, outcome(levels=WORDS)), (ordered, outcome()), accented):
        assert_allclose(at_values(build(builder, table, own)), expected)
    gaps = [
        at_values(build(builder, edited(data, "level", [3, 8], x), outcome(missing=[-1])))
        for x in (np.nan, pd.NA, -1)
    ]
    assert_allclose(gaps[1:], gaps[:2])
    assert gaps[0][0] > expected[0]
    for table, own, message in (
        (words, outcome(), "order is unknown"),
        (edited(data, "level", [3], 99), outcome(levels=[0, 1, 2]), r"missing=\[99\]"),
        (data.assign(twin=data.price), hcm.Ordinal("level", "price + twin"), "cannot tell"),
        (data.assign(female=1 - data.male), hcm.Ordinal("level", "male + female"), "cannot tell"),
    ):
        with pytest.raises(hcm.DataError, match=message):
            build(builder, table, own)
    with pytest.warns(hcm.DataWarning, match="missing="):
        build(builder, edited(data, "level", [3], 99), outcome())
    far = build(
        builder,
        data.assign(price=data.price.mask(data.index == data.level.idxmin(), 2000)),
        outcome(),
    )
    assert np.isfinite(at_values(far)).all()


@every
@pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")
def test_empty_levels_separation_and_new_data(builder):
    data, options = example_models.table(120, 1), {"starts": 2}
    with pytest.warns(hcm.DataWarning, match="rests? on the prior"):
        fit = ml(
            build(builder, data, hcm.Ordinal("level", "price + region", levels=[0, 1, 2, 3])),
            "map",
            **options,
        )
    new = (
        data.drop(columns=["level", "q1", "mode"])
        .sample(frac=1, random_state=0)
        .set_axis(np.arange(120) % 7)
    )
    found = fit.predict(new)
    assert found.index.equals(new.index) and found.columns.tolist() == [0, 1, 2, 3]
    assert_allclose(found, fit.predict().iloc[new.id.str[1:].astype(int)], atol=1e-4)
    with pytest.raises(hcm.DataError, match='level "north"'):
        fit.predict(new.assign(region="north"))
    with pytest.warns(hcm.DataWarning, match="sure"):
        model = build(
            builder,
            data.assign(sure=(data.level == 2) & (data.index < 30)),
            hcm.Ordinal("level", "price + sure"),
        )
    assert not ml(model, **options).converged


@choosing
def test_hundreds_of_tasks_a_person_stay_finite(builder):
    data = example_models.table(12, 200)
    model = build(builder, data, example_models.choice("price", random={"time": "normal"}))
    assert np.isfinite(at_values(model)).all()


@pytest.mark.parametrize("builder", ["ICLV", "LatentClass", "GHDM"])
def test_a_reverse_coded_first_item_flips_the_latent(builder):
    def fitted(data):
        if builder != "LatentClass":
            return ml(example_models.model(builder, data), "map")
        own = {
            "classes": 2,
            "membership": "green",
            "latents": {"green": "age"},
            "indicators": example_models.ITEMS,
        }
        return ml(
            hcm.LatentClass(data, example_models.choice(), person="id", **own), "map", starts=2
        )

    data = example_models.data_of(builder)
    plain, reverse = fitted(data), fitted(data.assign(q1=4 - data.q1))
    moved = plain.params.filter(regex="^(?!q1).*green")
    assert reverse.loglik == pytest.approx(plain.loglik, abs=0.05)
    assert_allclose(reverse.params[moved.index], -moved, atol=0.02)
    assert_allclose(reverse.latent_scores(), -plain.latent_scores(), atol=0.03)


@pytest.mark.extended
@every
@settings(max_examples=3)
@given(st.integers(0, 1000), st.floats(-4, 4), st.booleans())
def test_the_fit_does_not_depend_on_order_labels_or_units(builder, seed, power, as_words):
    data, fit = example_models.data_of(builder), example_models.fitted(builder)
    money = data.filter(regex="^(cost|price)") * 10**power
    # Where a latent multiplies a cost without a main effect, the origin of its causes matters.
    year = data.age + 2000 * (builder != "ICLV")
    changed = data.assign(**money, age=year, x=data.x * 3.28, y=data.y * 3.28)
    changed = changed.assign(id=changed.id + "é" if as_words else pd.factorize(changed.id)[0] * -3)
    other = example_models.model(builder, changed.sample(frac=1, random_state=seed))
    other = ml(other, "map", starts=4 if builder == "LatentClass" else None)
    assert other.loglik == pytest.approx(fit.loglik, abs=0.01)
    name, (gain, cost) = (
        example_models.outcome_of(builder),
        ("male", "price") if builder == "SpatialGOR" else ("time", "cost"),
    )
    assert_allclose(other.predict(outcome=name).sort_index(), fit.predict(outcome=name), atol=2e-3)
    values = [x.wtp(gain, cost, name, draws=1)["estimate"] for x in (other, fit)]
    assert_allclose(values[0], values[1] * 10**power, rtol=0.02)


@every
def test_the_number_of_threads_changes_no_bit(builder):
    core, found = example_models.model(builder, example_models.table(1500, 1)).core, []
    point = example_models.fitted(builder).params.to_numpy()
    for count in (1, 3):
        with use_threads(count):
            found.append(np.append(*core.likelihood.adapted_to(point).with_gradient(point)))
    assert_array_equal(*found)


def saved_forms(data, folder):
    """Give the table as pandas' defaults read each file, and the error that it should cause."""
    worded = data.assign(region=data.region.str.replace("e", "é"))

    def csv(table=worded, top="", encoding="utf-8", **options):
        return pd.read_csv(
            io.BytesIO((top + table.to_csv(index=False, **options)).encode(encoding))
        )

    yield csv(encoding="utf-8-sig", lineterminator="\r\n"), None
    yield csv(quoting=1), None
    yield csv(top="\n\n"), None
    yield csv(worded.rename(columns=" {}".format)), None
    yield csv(data, encoding="cp1252", sep="\t"), "sep="
    yield csv(sep=";", decimal=","), "sep="
    yield csv(top="sep=,\n"), "header=1"
    yield csv(decimal=","), "decimal="
    yield csv(worded.rename(columns=str.title)), "Did you mean"
    yield csv(worded.reindex([0, -1, *data.index[1:]])), "dropna"
    worded.to_excel(folder / "plain.xlsx", index=False)
    yield pd.read_excel(folder / "plain.xlsx"), None
    with pd.ExcelWriter(folder / "titled.xlsx") as book:
        worded.to_excel(book, index=False, startrow=2)
        book.sheets["Sheet1"]["A1"] = "Enquête 2024"
    yield pd.read_excel(folder / "titled.xlsx"), "header=2"
    coded = worded.assign(mode=data["mode"].map(example_models.MODES.index).astype(int))
    labels = {"mode": dict(enumerate(example_models.MODES))}
    coded.to_stata(folder / "survey.dta", write_index=False, value_labels=labels, version=118)
    yield pd.read_stata(folder / "survey.dta"), None
    pyreadstat.write_sav(coded, str(folder / "survey.sav"), variable_value_labels=labels)
    yield pd.read_spss(folder / "survey.sav"), None


@pytest.mark.extended
@every
def test_files_as_people_save_them_give_the_same_fit_or_name_the_cause(builder, tmp_path):
    for k, (table, message) in enumerate(saved_forms(example_models.data_of(builder), tmp_path)):
        if message is None:
            assert loglik(builder, table) == same(builder), k
        else:
            with pytest.raises(hcm.DataError, match=message):
                example_models.model(builder, table)


def test_labelled_likert_items_from_spss_and_stata_keep_the_order_of_their_codes(tmp_path):
    data = example_models.table(100, 1)[["level", "price"]]
    expected = at_values(hcm.ChoiceModel(data, hcm.Ordinal("level", "price")))
    labels = {"level": dict(enumerate(WORDS))}
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, version=118)
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels=labels)
    stata, spss = pd.read_stata(tmp_path / "a.dta"), pd.read_spss(tmp_path / "a.sav")
    assert_allclose(at_values(hcm.ChoiceModel(stata, hcm.Ordinal("level", "price"))), expected)
    # pandas sorts SPSS labels by the alphabet, and calls them unordered.
    with pytest.raises(hcm.DataError, match="Give levels="):
        hcm.ChoiceModel(spss, hcm.Ordinal("level", "price"))
    assert_allclose(
        at_values(hcm.ChoiceModel(spss, hcm.Ordinal("level", "price", levels=WORDS))), expected
    )

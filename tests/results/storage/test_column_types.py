"""Whatever saves also loads: any type of column, index or label comes back as it was."""

import datetime as dt
import decimal
import enum
import fractions
import json
import uuid
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import hcm_pymc as hcm
from hcm_pymc.results.storage.codec import Encoder
from hcm_pymc.results.storage.decoding import decode

pa = pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("ignore::hcm_pymc.ConvergenceWarning")

ROWS = 4
ZONES = [
    dt.UTC,
    dt.timezone(dt.timedelta(hours=5, minutes=45)),
    dt.timezone(dt.timedelta(hours=-4), "EDT"),
    zoneinfo.ZoneInfo("Europe/Zurich"),
    tz.gettz("America/Argentina/Salta"),
    tz.tzoffset(None, 7200),
    tz.tzutc(),
    tz.tzlocal(),
]
# The hour from 2 to 3 comes twice in Zurich that night.
HOURS = pd.date_range("2024-10-27", periods=ROWS, freq="30min", tz="UTC")
ARROW = [
    pa.array([1, None, 2**62 + 1, 0]),
    pa.array([0.5, None, 1.0, 2.0], pa.float32()),
    pa.array(["a", None, "é", ""], pa.large_string()),
    pa.array([b"a\0", None, b"\xff\xfe", b"ab"], pa.binary(2)),
    pa.array([1, None, 3, 4], pa.timestamp("ns", "+02:00")),
    pa.array([1, None, 3, 4], pa.duration("ms")),
    pa.array([dt.date(2024, 1, 2), None] * 2),
    pa.array([dt.time(1, 2), None] * 2),
    pa.array([decimal.Decimal("1.50"), None] * 2),
    pa.array([[1, None], [], None, [2]]),
    pa.array([{"a": 1, "b": "x"}, None] * 2),
    pa.array(["a", "b", None, "a"]).dictionary_encode(),
]
TYPED = [
    *(HOURS.tz_convert(zone) for zone in ZONES),
    HOURS.tz_localize(None).as_unit("s"),
    HOURS - HOURS[0],
    pd.PeriodIndex(["2024Q1", None, "2024Q3", "1900Q1"], freq="Q-MAR"),
    pd.interval_range(0, ROWS, closed="left"),
    pd.IntervalIndex.from_arrays(HOURS.tz_convert(ZONES[2]), HOURS.tz_convert(ZONES[2])),
    *(pd.array([1, None, 0, 1], name) for name in ("Int8", "UInt64", "Float32", "boolean")),
    *(pd.array(["a", None, "", "\0"], name) for name in ("string[python]", "string[pyarrow]")),
    pd.Index(["a", None, "b", "c"]),
    np.array([1j, 2, 3, np.nan]),
    np.array([2**64 - 1, 0, 1, 2], np.uint64),
    *(pd.arrays.ArrowExtensionArray(x) for x in ARROW),
]
SCALARS = st.one_of(
    st.sampled_from([None, pd.NA, pd.NaT, np.nan, pd.Period("2024-03"), pd.Interval(0, 1.5)]),
    st.sampled_from([np.datetime64("2024-01"), np.timedelta64(3, "D"), pd.Timedelta(1)]),
    st.sampled_from([HOURS[2].tz_convert(zone) for zone in ZONES]),
    st.sampled_from([uuid.UUID(int=7), fractions.Fraction(1, 3), (1, "a")]),
    st.integers() | st.floats() | st.booleans() | st.text() | st.binary(),
    st.decimals(allow_nan=False) | st.dates() | st.times() | st.timedeltas(),
    st.datetimes(
        dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1), timezones=st.sampled_from([None, *ZONES])
    ),
)
OBJECTS = st.lists(SCALARS, min_size=ROWS, max_size=ROWS).map(
    lambda x: pd.Index(np.fromiter(x, object), dtype=object, tupleize_cols=False)
)
INDEXES = st.sampled_from(TYPED).map(pd.Index) | OBJECTS
NESTED = st.lists(
    SCALARS | st.lists(st.integers()) | st.dictionaries(st.text(), st.integers()),
    min_size=ROWS,
    max_size=ROWS,
)
COLUMNS = INDEXES | NESTED.map(
    lambda x: pd.Index(np.fromiter(x, object), dtype=object, tupleize_cols=False)
)


def through_json(value):
    encode = Encoder()
    return decode(json.loads(json.dumps(encode(value), allow_nan=False)), encode.arrays)


def fitted(data, formula="1", **common):
    model = hcm.ChoiceModel(data, hcm.Binary("y", formula), **common)
    return model.fit("map", draws=2, progressbar=False)


def can_be_categories(values):
    return not isinstance(values, pd.arrays.ArrowExtensionArray) or values.dtype.kind != "O"


@pytest.mark.parametrize("values", TYPED, ids=lambda x: str(x.dtype))
def test_a_type_comes_back_as_a_column_an_index_and_categories(values):
    table = pd.DataFrame({"x": values}).set_axis(pd.Index(values, name=("a", 1)))
    if can_be_categories(values):
        table["levels"] = pd.Categorical(table["x"].array[[3, 0, 1, 2]], ordered=True)
    pd.testing.assert_frame_equal(through_json(table), table, check_exact=True)


def test_sparse_columns_arrays_in_cells_and_several_levels_of_labels_come_back():
    cells = [np.arange(2), np.array(["a", "b"], object), [None], np.array(["c"])]
    table = pd.DataFrame({"a": pd.arrays.SparseArray([0, 0, 1, 2]), "b": cells})
    table.index = pd.MultiIndex.from_arrays(
        [HOURS.tz_convert(ZONES[4]), TYPED[10]], names=["a", None]
    )
    table.columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["top", None])
    pd.testing.assert_frame_equal(through_json(table), table)


@settings(max_examples=15, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    columns=st.lists(COLUMNS, max_size=3),
    index=INDEXES.filter(lambda x: can_be_categories(x.array)),
    label=st.integers() | st.dates(),
)
@pytest.mark.extended
def test_whatever_saves_also_loads_equal(tmp_path_factory, columns, index, label):
    table = pd.DataFrame({"y": [0, 1, 1, 0]})
    for k, column in enumerate(columns):
        table[label if k else "other"] = pd.Series(column, dtype=column.dtype)
    fit, path = fitted(table.set_axis(index)), tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    back = hcm.load(path)
    pd.testing.assert_frame_equal(*(x.model.simulate(fit.params, 0) for x in (back, fit)))
    pd.testing.assert_frame_equal(back.predict(), fit.predict())


class Colour(enum.Enum):
    RED, BLUE = 1, 2


class Anonymous:
    def __str__(self):
        return "somebody"


def test_other_objects_become_text_with_a_warning_unless_they_are_left_out(tmp_path):
    fit = fitted(pd.DataFrame({"y": [0, 1, 1, 0], "colour": [*Colour, None, Colour.RED]}))
    with pytest.warns(hcm.DataWarning, match=r'"colour" is saved as text.*data="used"'):
        fit.save(tmp_path / "fit.nc")
    colours = hcm.load(tmp_path / "fit.nc").model.simulate(fit.params)["colour"]
    assert colours.tolist() == ["Colour.RED", "Colour.BLUE", None, "Colour.RED"]
    fit.save(tmp_path / "fit.nc", data="used")


@pytest.mark.filterwarnings("ignore:.*is saved as text")
def test_a_column_whose_text_would_change_the_model_is_refused_by_name(tmp_path):
    data = pd.DataFrame({"y": [0, 1, 1, 0], "who": [Anonymous() for _ in range(4)]})
    with pytest.raises(hcm.FileError, match=r'"who" can only be kept as text.*data="used"'):
        fitted(data, person="who").save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_ids_that_netcdf_cannot_hold_come_back(tmp_path):
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1], "id": ["a\0z", "b", "c/d", "é", "e"]})
    fit = hcm.ChoiceModel(data, hcm.Binary("y", "1"), person="id").fit("ml", progressbar=False)
    fit.save(tmp_path / "fit.nc")
    back = hcm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(back.shares(), fit.shares())
    assert back.model.simulate(fit.params)["id"].tolist() == data["id"].tolist()

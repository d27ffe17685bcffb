import libpysal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import hcm_pymc as hcm
from tests.oracles import spatial_model
from tests.oracles.iclv import ml

DATA = spatial_model.table(80).assign(zone=np.arange(80) % 7, id=np.arange(80) * 3 + 100)
FAR = cdist(DATA[["x", "y"]], DATA[["x", "y"]]) + np.diag(np.full(80, np.inf))
W = spatial_model.weights(DATA)
DEGREES = {"longitude": "lon", "latitude": "lat"}


def weights_of(data=DATA, **others):
    return spatial_model.model(data, **others).spatial_weights.toarray()


@pytest.mark.parametrize(
    ("rule", "raw"),
    [
        (hcm.Nearest(5), W),
        (hcm.DistanceBand(250), FAR <= 250),
        (hcm.DistanceDecay(), 1 / FAR),
        (hcm.DistanceDecay(3, min_distance=80), np.maximum(FAR, 80) ** -3),
        (hcm.DistanceDecay(2, cutoff=250), (FAR <= 250) / FAR**2),
        (hcm.DistanceDecay(exponential=True, scale=50), np.exp(-FAR / 50)),
        (hcm.SameZone("zone"), (np.subtract.outer(*[np.arange(80)] * 2) % 7 == 0) & (np.inf > FAR)),
        (sparse.coo_matrix(7 * W), W),
        (W > 0, W),
    ],
)
def test_each_form_gives_its_row_normalised_weights(rule, raw):
    assert_allclose(weights_of(spatial_weights=rule), raw / raw.sum(axis=1)[:, None], atol=1e-12)


def test_weights_are_matched_by_id_and_the_summary_says_so():
    order = np.random.default_rng(0).permutation(80)
    ids, shuffled = DATA.id.to_numpy()[order].tolist(), 5 * W[order][:, order]
    old = libpysal.weights.full2W(shuffled, ids=ids)
    frame = pd.DataFrame(shuffled, ids, map(str, ids)).iloc[:, ::-1]
    for given_weights in (old, libpysal.graph.Graph.from_W(old), frame):
        assert_allclose(weights_of(spatial_weights=given_weights, person="id"), W)
    assert_allclose(weights_of(DATA.set_index("id"), spatial_weights=old), W)
    text = repr(ml(spatial_model.model(DATA, spatial_weights=old, person="id")))
    assert "matched to the rows by id" in text and "row-normalised" in text
    with pytest.raises(hcm.DataError, match=r"lacks 80 ids of the index.*person="):
        spatial_model.model(DATA, spatial_weights=old)
    with pytest.raises(hcm.DataError, match=r"2 ids that the table lacks"):
        spatial_model.model(DATA.iloc[2:], spatial_weights=old, person="id")


def test_degrees_give_great_circles_and_warn_when_taken_as_planar():
    data = DATA.assign(lon=(DATA.x / 500 + 179 + 180) % 360 - 180, lat=60 + DATA.y / 1000)
    lon, lat = np.radians(data[["lon", "lat"]].to_numpy().T)
    half = np.sin((lat - lat[:, None]) / 2) ** 2
    half += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(half)) + np.diag(np.full(80, np.inf))
    found = weights_of(data, coordinates=DEGREES, spatial_weights=hcm.DistanceDecay(cutoff=40))
    raw = (km <= 40) / km
    assert_allclose(found, raw / raw.sum(axis=1)[:, None], atol=1e-9)
    with pytest.warns(hcm.DataWarning, match='"longitude": "lon", "latitude": "lat"'):
        spatial_model.model(data, coordinates=["lat", "lon"])
    with pytest.warns(hcm.DataWarning, match="look like longitude and latitude"):
        spatial_model.model(DATA.assign(x=DATA.x / 1e4 - 93, y=DATA.y / 1e4 + 42))
    with pytest.raises(hcm.DataError, match=r"beyond 90 degrees.*swapped"):
        spatial_model.model(data, coordinates={"longitude": "lat", "latitude": "lon"})


def test_an_island_has_no_lag_and_is_named():
    data = DATA.assign(x=DATA.x.where(DATA.index != 4, 1e5))
    with pytest.warns(hcm.DataWarning, match="zero for 1 unit with no neighbour: 112"):
        model = spatial_model.model(data, spatial_weights=hcm.DistanceBand(250), person="id")
    assert not model.spatial_weights.toarray()[4].any()
    assert "zero for 1 unit" in repr(ml(model))


def test_units_at_one_point_get_a_stated_distance():
    data = DATA.copy()
    data.loc[1, ["x", "y"]] = data.loc[0, ["x", "y"]]
    least = np.delete(np.delete(FAR, 1, 0), 1, 1).min()
    with pytest.warns(hcm.DataWarning, match=rf"2 units \(0, 1\) share.* {least:.3g} apart"):
        found = weights_of(data, spatial_weights=hcm.DistanceDecay())
    assert found[0, 1] / found[0, 2] == pytest.approx(FAR[0, 2] / least)


@given(st.permutations(range(80)), st.sampled_from([hcm.Nearest(3), hcm.SameZone("half")]))
def test_ties_do_not_depend_on_the_order_of_the_rows(order, rule):
    lattice = DATA.assign(
        x=np.arange(80) % 8 * 100.1, y=np.arange(80) // 8 * 100.1, half=DATA.a > -0.5
    )
    one, other = (
        spatial_model.model(x, spatial_weights=rule) for x in (lattice, lattice.iloc[order])
    )
    assert_allclose(other.spatial_weights.toarray(), one.spatial_weights.toarray()[order][:, order])
    assert other.loglik(spatial_model.TRUTH) == pytest.approx(one.loglik(spatial_model.TRUTH))


def test_large_zones_still_make_few_pairs():
    data = spatial_model.table(400).assign(zone=np.arange(400) % 2)
    model = spatial_model.model(data, spatial_weights=hcm.SameZone("zone"), coordinates=None)
    assert len(model.pairs) == 4000


@pytest.mark.parametrize("rule", [hcm.DistanceDecay(), hcm.DistanceBand(900), hcm.SameZone("b")])
def test_large_dense_weights_are_refused_before_they_are_made(rule):
    rng = np.random.default_rng(0)
    data = DATA.sample(30_000, replace=True, random_state=0, ignore_index=True)
    data[["x", "y"]] = rng.uniform(0, 1000, (30_000, 2))
    with pytest.raises(hcm.DataError, match=r"8,000 units at most.*hcm\.Nearest"):
        spatial_model.model(data, spatial_weights=rule)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coordinates": None}, "needs distances"),
        ({"coordinates": "x"}, "names of columns"),
        ({"coordinates": DATA[["x", "y"]]}, "not a DataFrame"),
        ({"coordinates": {"lon": "x", "lat": "y"}}, "longitude"),
        ({"coordinates": ["x", "Y"]}, 'Did you mean "y"'),
        ({"spatial_weights": "knn"}, "is a str"),
        ({"spatial_weights": W[1:]}, r"shape \(79, 80\)"),
        ({"spatial_weights": -W}, "negative"),
        ({"spatial_weights": W + np.eye(80)}, "on the diagonal"),
        ({"spatial_weights": np.where(W > 0, np.inf, 0)}, "missing or infinite"),
        ({"spatial_weights": hcm.Nearest(80)}, "Ask for fewer"),
        ({"spatial_weights": hcm.DistanceBand(0.01)}, "gives no unit a neighbour"),
        ({"pairs": 10}, r"hcm.Nearest\(10\) or hcm.DistanceBand\(10\)"),
        ({"pairs": 0.01}, "leaves no pair"),
        ({"pairs": [[0, 80]]}, "from 0 to 79"),
        ({"skew": True}, '"independent", "shared"'),
        ({"skew": "shared", "spatial_weights": None}, "needs pairs"),
        ({"likelihood": "full"}, "independent units"),
        ({"likelihood": "quadrature"}, "no quadrature"),
        ({"godambe": "bootstrap"}, '"simulation", "windows"'),
        ({"person": "zone"}, "one row a unit"),
        ({"fixed": {"spatial_lag": 1}}, "below 1"),
    ],
)
def test_bad_arguments_say_what_to_do(arguments, message):
    with pytest.raises(hcm.HCMError, match=message):
        spatial_model.model(DATA, **arguments)


def test_bad_outcomes_rules_and_coordinates_are_refused():
    for outcome in (hcm.Continuous("a"), hcm.Ordinal("level", "a", link="logit")):
        with pytest.raises(hcm.SpecificationError, match=r"hcm\.Ordinal or|logit link"):
            hcm.SpatialGOR(DATA, outcome)
    for rule, value in ((hcm.Nearest, 2.5), (hcm.DistanceBand, -1), (hcm.DistanceDecay, 0)):
        with pytest.raises(hcm.SpecificationError, match="above 0"):
            rule(value)
    with pytest.raises(hcm.SpecificationError, match=r'"raduis".*"radius"'):
        hcm.DistanceBand(raduis=2)
    with pytest.raises(hcm.DataError, match=r'"x", which coordinates= needs.*index 5'):
        spatial_model.model(DATA.assign(x=DATA.x.where(DATA.index != 5)))

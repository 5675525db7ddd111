"""The model file: what it accepts, what it says of mistakes, and the archive beside it."""

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from lensh0 import InputError, Model
from lensh0.model.parameters import Parameter
from lensh0.run.store import pack, unpack

numbers = st.floats(0.06, 0.5)
priors = st.fixed_dictionaries({"mean": numbers, "std": numbers}, optional={"start": numbers})
settings = numbers | priors | st.fixed_dictionaries({"start": numbers})
place = {"x": numbers, "y": numbers}
models = st.fixed_dictionaries(
    {},
    optional={
        "search": st.booleans(),
        "astrometry": numbers,
        "deflectors": st.fixed_dictionaries(
            {},
            optional={
                "main": st.dictionaries(st.sampled_from(["theta_E", "e1", "a4"]), settings),
                "no": st.fixed_dictionaries(place, optional={"theta_E": settings, "z": numbers}),
            },
        ),
        "dust": st.booleans(),
        "sources": st.fixed_dictionaries(
            {"S2": st.fixed_dictionaries(place, optional={"z": numbers})}
        ),
        "stars": st.dictionaries(st.sampled_from(["P1", "null"]), st.fixed_dictionaries(place)),
    },
)
WORDS = "search deflectors stars galaxies main G1 gamma x y mean std low high log start kind band"
WORDS += " sources dust ratio z nfw ellipsoid r_s"
keys = st.sampled_from(WORDS.split()) | st.text(max_size=3) | st.integers() | st.none()
anything = st.recursive(
    keys | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.dictionaries(keys, inner, max_size=3) | st.lists(inner, max_size=2),
)


NEW = [("deflectors", "G1"), ("deflectors", "G1", "kind"), ("sources", "S2")]


@given(models)
def test_a_model_survives_its_file(tmp_path_factory, content):
    path, model = tmp_path_factory.mktemp("model") / "lens.yaml", Model(content, solution=b"state")
    model.write(path)
    again = Model.from_yaml(path)
    assert again.content == content | {"solution": "lens.npz"} and again.solution == b"state"


@given(
    anything, st.sampled_from([(), ("deflectors",), ("deflectors", "main"), ("stars", "P1"), *NEW])
)
def test_any_content_is_a_model_or_a_named_error(content, under):
    for key in reversed(under):
        content = {key: content}
    try:
        model = Model(content, "lens.yaml")
    except InputError as error:
        assert str(error).startswith("lens.yaml: ")
    else:
        assert Model(yaml.safe_load(model.to_yaml())) == model


@pytest.mark.parametrize(
    "text, words",
    [
        ("deflectors: {main: {gama: 2.1}}", ["deflectors.main.gama", "'gamma'"]),
        ("deflector: {}", ["deflector", "'deflectors'"]),
        ("deflectors: {mian: {gamma: 2}}", ["deflectors.mian", "'main'"]),
        ("deflectors: {main: {e1: {mean: 0, sdt: 1}}}", ["main.e1.sdt", "'std'"]),
        ("deflectors: {main: {e1: {mean: 0}}}", ["main.e1", "both mean and std"]),
        ("deflectors: {main: {q: 0.7}}", ["main.q", "e1 and e2"]),
        ("deflectors: {main: {gamma: 21}}", ["main.gamma", "1.2 to 2.8"]),
        ("deflectors: {main: {gamma: steep}}", ["main.gamma", "a number"]),
        ("deflectors: {G1: {kind: spere}}", ["G1.kind", "'sphere'"]),
        ("deflectors: {G1: {e1: 0.1}}", ["G1.e1", "kind: ellipsoid"]),
        ("deflectors: {G1: {kind: nfw, theta_E: 1}}", ["G1.theta_E", "'nfw' lacks it"]),
        ("sources: {S2: {x: 1, y: 1, z: 2, ratio: 1.1}}", ["sources.S2", "not both"]),
        ("sources: {S2: {x: 1, y: 1, ration: 1.1}}", ["S2.ration", "'ratio'"]),
        ("search: maybe", ["search", "true or false"]),
        ("search: true\nsearch: false", ["line 2", "'search'"]),
        ("stars: {P1: {x: 1}}", ["stars.P1", "x and y"]),
        ("format_version: 99", ["99"]),
        ("[" * 2000, ["not valid YAML"]),
    ],
    ids=range(18),
)
def test_a_mistake_is_named(tmp_path, text, words):
    (path := tmp_path / "lens.yaml").write_text(text)
    with pytest.raises(InputError) as raised:
        Model.from_yaml(path)
    assert all(word in str(raised.value) for word in ["lens.yaml", *words])


def test_changing_a_model_leaves_the_first_alone():
    first = Model({"deflectors": {"main": {"e1": 0.1}, "G1": {"x": 1, "y": 2}}})
    second = first.updated(deflectors={"main": {"gamma": 2.1}}).without("G1")
    assert second.content == {"deflectors": {"main": {"e1": 0.1, "gamma": 2.1}}}
    assert first.names == ["main", "G1"] and "gamma" not in first.settings("main")
    with pytest.raises(InputError, match="'G2' is not among its objects"):
        first.without("G2")


@given(st.recursive(st.floats(allow_nan=False) | st.text() | st.binary() | st.none(), st.lists))
def test_an_archive_keeps_its_content(content):
    whole = {"kind": content, "fields": (Parameter(1.0, 2.0),), "array": np.arange(3)}
    again = unpack(pack(whole, 1), [Parameter], 1, "here")
    assert again.pop("array").tolist() == [0, 1, 2]
    assert again == {"kind": content, "fields": (Parameter(1.0, 2.0),)}


@given(st.integers(0, 300), st.binary(max_size=8))
def test_a_damaged_archive_is_a_named_error(length, tail):
    with pytest.raises(InputError, match="here"):
        unpack(pack([np.arange(50)], 1)[:length] + tail, [], 1, "here")


def test_an_archive_builds_only_the_classes_that_it_is_allowed():
    with pytest.raises(InputError, match="Parameter"):
        unpack(pack(Parameter(1, 2), 1), [], 1, "here")

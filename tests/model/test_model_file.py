"""The model file: what it accepts, what it says of mistakes, and the solution beside it."""

import io
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from lensh0 import InputError, Model
from lensh0.model.solution_file import SOLUTION_FILE

STORED = Path(__file__).parents[1] / "released/stored"
STATE = SOLUTION_FILE.pack({"digest": "", "model": {}, "lenses": {}, "solved": True})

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
    path, model = tmp_path_factory.mktemp("model") / "lens.yaml", Model(content, solution=STATE)
    model.write(path)
    again = Model.from_yaml(path)
    assert again.content == content | {"solution": "lens.npz"} and again.solution == STATE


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


def alias_bomb(container):
    """Twelve lines, of which each holds the one before it eight times."""
    lines = ["sources:", "  level0: &level0 {x: 1}"]
    for n in range(1, 12):
        content = container.format(", ".join([f"*level{n - 1}"] * 8))
        lines.append(f"  level{n}: &level{n} {content}")
    return "\n".join(lines)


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
        ("- search", ["top level", "keys and values"]),
        ("deflectors: {main: {gamma: }}", ["main.gamma", "a number"]),
        ("deflectors: {main: {gamma: true}}", ["main.gamma", "a number"]),
        ("deflectors: {main: {kind: sphere}}", ["main.kind", "'power-law'"]),
        ("astrometry: {mean: 0.1, std: 0.1}", ["astrometry.mean", "'start'"]),
        ("deflectors: {G1: }\nstars: {G1: {x: 1, y: 1}}", ["stars.G1", "another object"]),
        ("format_version: 2\nnew_key: 1", ["format_version", "upgrade"]),
        ("format_version: ½", ["format_version", "whole number"]),
        ("deflectors: {main: {b4: -1e200}}", ["main.b4", "-5 to 5"]),
        ("deflectors: {G1: {x: 0, y: {start: 1e40}}}", ["G1.y.start", "outside"]),
        ("galaxies: {C1: {x: 0, y: 0, flux: 1e40}}", ["C1.flux", "outside"]),
        ("deflectors: {main: {e1: {low: -1e200, high: 0}}}", ["e1.low", "outside"]),
        ("deflectors: {main: {e1: {mean: 0, std: 1e-12}}}", ["main.e1", "no room"]),
        ("deflectors: {main: {gamma: {low: 2.9, high: 3}}}", ["main.gamma", "no room"]),
        ("deflectors: {G1: {x: {mean: 0, std: 0.1, low: 5}}}", ["G1.x", "no room"]),
        ("deflectors: {main: {gamma: {mean: 2, std: 900, log: true}}}", ["gamma.std", "at most"]),
        (f"deflectors: {{main: {{e2: 0b{'1' * 20000}}}}}", ["main.e2", "6021 digits"]),
        (f"deflectors: {{main: {{e2: {'9' * 5000}}}}}", ["main.e2", "cannot be read"]),
        ("dust: !!timestamp soon", ["dust", "cannot be read"]),
        ("stars: !!python/object:os.stat {}", ["stars", "cannot be read"]),
        ("stars: &loop {P1: *loop}", ["nested too deeply"]),
        (alias_bomb("[{}]"), ["sources.level", "aliases"]),
        (alias_bomb("{{<<: [{}]}}"), ["sources.level", "aliases"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_mistake_is_named(tmp_path, text, words):
    path = tmp_path / "lens.yaml"
    path.write_text(text, "utf-8")
    start = time.process_time()
    with pytest.raises(InputError) as raised:
        Model.from_yaml(path)
    assert time.process_time() - start < 5  # without its guard, a bomb takes hours
    assert all(word in str(raised.value) for word in ["lens.yaml", *words]), raised.value


def test_changing_a_model_leaves_the_first_alone():
    first = Model({"deflectors": {"main": {"e1": 0.1}, "G1": {"x": 1, "y": 2}}})
    second = first.updated(deflectors={"main": {"gamma": 2.1}}).without("G1")
    assert second.content == {"deflectors": {"main": {"e1": 0.1, "gamma": 2.1}}}
    assert first.names == ["main", "G1"] and "gamma" not in first.settings("main")
    with pytest.raises(InputError, match="'G2' is not among its objects"):
        first.without("G2")


def test_numbers_may_be_text_and_empty_keys_and_aliases_are_read(tmp_path):
    path = tmp_path / "lens.yaml"
    path.write_text("stars:\ndeflectors:\n  G1:\n  main: {e1: &e {mean: 0, std: 1e-2}, e2: *e}")
    prior = {"mean": 0.0, "std": 0.01}
    deflectors = {"G1": {}, "main": {"e1": prior, "e2": prior}}
    assert Model.from_yaml(path).content == {"stars": {}, "deflectors": deflectors}


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :]


def plain_archive(_):
    np.savez(buffer := io.BytesIO(), image=np.ones(3))
    return buffer.getvalue()


DAMAGES = {
    "a flipped byte": lambda data: flipped(data, len(data) // 2),
    "cut short": lambda data: data[:-100],
    "empty": lambda _: b"",
    "text": lambda _: b"solution",
    "another archive": plain_archive,
    "another mapping": lambda _: SOLUTION_FILE.pack({"digest": ""}),
    "a cached lens": lambda _: (STORED / "cache_v2/lens.npz").read_bytes(),
    "a cached fit": lambda _: next(STORED.glob("results/cache/pixels/*.npz")).read_bytes(),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_solution_is_named_with_what_to_do(tmp_path, damage):
    path, beside = tmp_path / "lens.yaml", tmp_path / "lens.npz"
    Model.from_yaml(STORED / "results/models/lens00000.yaml").write(path)
    beside.write_bytes(DAMAGES[damage](beside.read_bytes()))
    with pytest.raises(InputError, match=r"lens\.npz: .*delete it"):
        Model.from_yaml(path)
    beside.unlink()
    assert Model.from_yaml(path).solution is None

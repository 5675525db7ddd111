"""The store gives back what it was given, and names a file that is damaged."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from helpers.files import InputError, digest
from lensh0.run.cache import Cache
from lensh0.run.store import Format, read_archive


class Pair(NamedTuple):
    first: Any
    second: Any


@dataclass
class Box:
    content: Any


BOX = Format("box", 2, Box, (Pair,))
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
ARRAYS = arrays.arrays(st.sampled_from(["f2", "f8", "i4", "?"]), arrays.array_shapes(max_side=3))
KEYS = st.sampled_from(["kind", "array", "items"]) | st.text(max_size=3)
CONTENTS = st.recursive(
    PLAIN | ARRAYS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner)
        | st.dictionaries(KEYS, inner, max_size=3)
        | st.builds(Pair, inner, inner)
        | st.builds(Box, inner)
    ),
    max_leaves=8,
)
SAMPLE = Box({"image": np.arange(12.0).reshape(3, 4), "names": Pair("a", b"b")})
FILE = BOX.pack(SAMPLE)


@given(CONTENTS)
def test_anything_comes_back_as_it_was(content):
    found = BOX.unpack(BOX.pack(Box(content)), "box.npz").content
    assert type(found) is type(content) and digest(found) == digest(content)


def test_a_table_comes_back_as_it_was():
    table = pd.DataFrame({"image": ["A", "é"], "time": [1.5, np.nan], "outlier": [True, False]})
    pd.testing.assert_frame_equal(BOX.unpack(BOX.pack(Box(table)), "").content, table)


def is_whole_or_named(data):
    try:
        return digest(BOX.unpack(data, "box.npz")) == digest(SAMPLE)
    except InputError as error:
        return str(error).startswith("box.npz: ")


@pytest.mark.parametrize("bits", [0x01, 0x80, 0xFF])
def test_no_flipped_byte_changes_the_content_in_silence(bits):
    for i, byte in enumerate(FILE):
        assert is_whole_or_named(FILE[:i] + bytes([byte ^ bits]) + FILE[i + 1 :]), i


@settings(max_examples=200)
@given(st.integers(0, len(FILE)), st.integers(0, len(FILE)), st.binary(max_size=20))
def test_a_cut_or_spliced_file_is_whole_or_named(start, length, junk):
    assert is_whole_or_named(FILE[:start] + junk + FILE[start + length :])


def test_other_classes_later_versions_and_pickles_are_refused(tmp_path):
    with pytest.raises(InputError, match="not a readable box.*Pair"):
        Format("box", 2, Box).unpack(FILE, "box.npz")
    with pytest.raises(InputError, match="not a readable box.*holds a dict"):
        BOX.unpack(BOX.pack({}), "box.npz")
    with pytest.raises(InputError, match="upgrade lensh0"):
        Format("box", 1, Box, (Pair,)).unpack(FILE, "box.npz")
    np.savez(tmp_path / "box.npz", json=np.array([SAMPLE], object))
    with pytest.raises(InputError, match="allow_pickle"):
        read_archive((tmp_path / "box.npz").read_bytes(), "box.npz")


def test_a_damaged_entry_of_the_cache_counts_as_missing(tmp_path):
    cache = Cache(tmp_path, BOX)
    assert cache.get("key") is None
    cache.put("key", SAMPLE)
    assert digest(cache.get("key")) == digest(SAMPLE)
    (tmp_path / "key.npz").write_bytes(FILE[:150] + b"?" + FILE[151:])
    assert cache.get("key") is None


def test_digests_tell_apart_what_differs():
    values = ["1", 1, 1.5, [1], [[1]], [1, 1], [11], {"a": 1}, np.ones(2), np.ones((1, 2)), None]
    assert len(set(map(digest, values))) == len(values)
    assert digest(b"abc").startswith("ba7816bf")  # SHA-256's published example

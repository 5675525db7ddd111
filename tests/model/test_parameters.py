import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lensh0.model.parameters import Parameter, Parameters

names = st.text("abc", min_size=1, max_size=2)
blocks = st.dictionaries(names, st.dictionaries(names, st.floats(-5, 5), min_size=1), min_size=2)


def built(content):
    p = Parameters()
    for block, values in content.items():
        p = p.add(block, **{name: Parameter(value, 1, -5, 5) for name, value in values.items()})
    return p


@given(blocks)
def test_a_name_keeps_its_value_when_another_block_goes(content):
    first, *rest = content
    p = built(content).without(first)
    assert {b: {n: p.get(b, n) for n in p.blocks[b]} for b in p.blocks} == {
        b: content[b] for b in rest
    }


@given(blocks, st.floats(-20, 20))
def test_values_stay_within_their_limits_and_the_original_is_untouched(content, shift):
    p = built(content)
    before = p.values.copy()
    assert np.array_equal(p.at(p.values + shift).values, np.clip(before + shift, -5, 5))
    assert np.array_equal(p.values, before)


@given(blocks, st.floats(-5, 5))
def test_a_new_name_in_an_old_block_moves_no_other_value(content, value):
    first = next(iter(content))
    p = built(content).add(first, new=Parameter(value, 1))
    content[first]["new"] = value
    assert {b: {n: p.get(b, n) for n in p.blocks[b]} for b in p.blocks} == content

"""Selecting and updating signals, against plain indexing."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_csep.ep.linalg.batch import Stack, put, take


@st.composite
def selections(draw):
    size = draw(st.integers(2, 5))
    order = draw(st.one_of(st.just(range(size)), st.permutations(range(size))))
    return size, torch.tensor(sorted(order[: draw(st.integers(0, size))]), dtype=torch.long)


@given(selections())
def test_take_is_indexing(selection):
    size, rows = selection
    own, shared, matrices = torch.randn(size, 3), torch.randn(1, 3), torch.randn(size, 2, 3)
    taken = take((own, shared, Stack.of(matrices, torch.arange(size))), rows)
    assert torch.equal(taken[0], own[rows]) and taken[1] is shared
    assert torch.equal(taken[2].data[taken[2].owner], matrices[rows])


@given(selections(), st.booleans())
def test_put_is_assignment(selection, shared):
    size, rows = selection
    whole = torch.randn(size, 3, dtype=torch.float64)
    part, expected = torch.randn(1 if shared else len(rows), 1), whole.clone()
    expected[rows] = part.double()
    before = whole.clone()
    assert torch.equal(put(whole, rows, part), expected) and torch.equal(whole, before)

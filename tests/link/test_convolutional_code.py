import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdfe as td


def shift_register(bits, generators, recursive):
    """The textbook encoder, one bit at a time."""
    length = max(g.bit_length() for g in generators)
    taps = [[int(digit) for digit in f"{g:0{length}b}"] for g in generators]
    cells, out = [0] * (length - 1), []
    for bit in [*bits, *[None] * (length - 1)]:
        fed_back = sum(a * b for a, b in zip(taps[0][1:], cells, strict=True)) % 2 * recursive
        register = [0 if bit is None else bit ^ fed_back, *cells]
        out += [sum(a * b for a, b in zip(row, register, strict=True)) % 2 for row in taps]
        cells = register[:-1]
    return out


def test_impulse_responses_show_the_bit_order_and_octal():
    assert td.ConvolutionalCode("13,15")([1]).view(-1, 2).T.tolist() == [[1, 0, 1, 1], [1, 1, 0, 1]]
    assert td.ConvolutionalCode("133,171")([1])[::2].tolist() == [1, 0, 1, 1, 0, 1, 1]


@given(
    bits=st.lists(st.integers(0, 1), min_size=1, max_size=70),
    generators=st.lists(st.integers(2, 511), min_size=2, max_size=4),
    recursive=st.booleans(),
)
def test_matches_a_shift_register(bits, generators, recursive):
    generators = sorted(generators, reverse=True) if recursive else generators
    code = td.ConvolutionalCode([f"{g:o}" for g in generators], recursive=recursive)
    codeword = code(torch.tensor(bits))
    assert codeword.tolist() == shift_register(bits, generators, recursive)
    if recursive:
        assert codeword[:: len(generators)][: len(bits)].tolist() == bits


@pytest.mark.parametrize(
    ("generators", "message"),
    [
        ([133, 171], "octal text"),
        ("7,9", "digits 0 to 7"),
        ("7,0", "not zero"),
        ("7", "at least 2"),
        ("1777,1001", "limit of 9"),
    ],
)
def test_bad_generators(generators, message):
    with pytest.raises(td.InputError, match=message):
        td.ConvolutionalCode(generators)

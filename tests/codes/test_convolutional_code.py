import itertools
import warnings

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torchdfe as td
from tests.helpers import normal, read_rows, seeded


def run_register(bits, generators, recursive, cells):
    """The textbook encoder, one bit at a time. Return its outputs and its last state."""
    taps, out = [[int(digit) for digit in f"{g:0{len(cells) + 1}b}"] for g in generators], []
    for bit in bits:
        fed_back = sum(a * b for a, b in zip(taps[0][1:], cells, strict=True)) % 2 * recursive
        register = [0 if bit is None else bit ^ fed_back, *cells]
        out += [sum(a * b for a, b in zip(row, register, strict=True)) % 2 for row in taps]
        cells = register[:-1]
    return out, cells


def shift_register(bits, generators, recursive):
    memory = max(generators).bit_length() - 1
    return run_register([*bits, *[None] * memory], generators, recursive, [0] * memory)[0]


def test_impulse_responses_show_the_bit_order_and_octal():
    assert td.ConvolutionalCode("13,15")([1]).view(-1, 2).T.tolist() == [[1, 0, 1, 1], [1, 1, 0, 1]]
    assert td.ConvolutionalCode("133,171")([1])[::2].tolist() == [1, 0, 1, 1, 0, 1, 1]


@pytest.mark.filterwarnings("ignore:.*catastrophic")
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
    cut = td.ConvolutionalCode(
        [f"{g:o}" for g in generators], recursive=recursive, termination="none"
    )
    assert (code.tail, cut.tail) == (code.memory, 0)
    assert cut(bits).tolist() == codeword[: len(bits) * len(generators)].tolist()


@given(
    count=st.integers(1, 7),
    generators=st.lists(st.integers(2, 15), min_size=2, max_size=3),
    recursive=st.booleans(),
)
def test_tail_biting_words_end_where_they_start_or_are_refused(count, generators, recursive):
    generators = sorted(generators, reverse=True) if recursive else generators
    octal = [f"{g:o}" for g in generators]
    with warnings.catch_warnings(action="ignore"):
        assume(not td.ConvolutionalCode(octal, recursive=recursive).is_catastrophic)
    code = td.ConvolutionalCode(octal, recursive=recursive, termination="tail-biting")
    words, expected = list(itertools.product((0, 1), repeat=count)), []
    for word, start in itertools.product(words, itertools.product((0, 1), repeat=code.memory)):
        out, end = run_register(word, generators, recursive, list(start))
        expected += [out] * (end == list(start))
    # The message of zeros comes first, and a second solution for it would follow at once.
    only_one = not recursive or any(expected[1][:: len(octal)])
    if only_one and len({tuple(out) for out in expected}) == len(words):
        assert code(words).tolist() == expected
    else:
        with pytest.raises(td.InputError, match=f"no words of {count} bits"):
            code(words)


@pytest.mark.parametrize("termination", ["zero", "tail-biting", "none"])
@pytest.mark.parametrize(("signed", "recursive"), [("171,-133", False), ("−13,15,-17", True)])
def test_a_minus_inverts_an_output(signed, recursive, termination, backend):
    flips = torch.tensor([not text[0].isdigit() for text in signed.split(",")])
    code, plain = (
        td.ConvolutionalCode(text, recursive=recursive, termination=termination)
        for text in (signed, signed.replace("-", "").replace("−", ""))
    )
    words = torch.tensor(list(itertools.product((0, 1), repeat=8)))
    codewords = code(words)
    assert torch.equal(codewords, plain(words) ^ flips.repeat(8 + code.tail))
    llr = normal(seeded(), codewords.shape[1])
    likelihoods = (codewords * -llr).sum(1).exp()
    expected = ((likelihoods @ (1.0 - words.double())) / (likelihoods @ words.double())).log()
    torch.testing.assert_close(td.BCJR(code)(llr).info_llr, expected)


def test_the_command_line_takes_an_inverted_generator(cli):
    cli("eval --code -171,133 --channel awgn --esn0 20 --max-blocks 4 --receiver iv-le --out a")
    assert {row["bit_errors"] for row in read_rows("a/results.csv")} == {"0"}


def test_a_length_without_a_solution_names_one_that_has():
    code = td.ConvolutionalCode("13,15", recursive=True, termination="tail-biting")
    for call, length in [(code, 700), (td.BCJR(code), 1400)]:
        with pytest.raises(td.InputError, match=r"no words of 700 bits.*use 701 bits"):
            call(torch.zeros(length))
    with pytest.raises(td.InputError, match="Choose from: zero, tail-biting, none"):
        td.ConvolutionalCode("7,5", termination="truncated")


def test_the_trellis_is_no_state_to_store_or_average():
    code = td.ConvolutionalCode("133,171")
    before = code.branch_bits.clone()
    for buffer in code.buffers():
        buffer.zero_()
    assert torch.equal(code.branch_bits, before)
    assert not code.state_dict()


@pytest.mark.parametrize(
    ("generators", "message"),
    [
        ([133, 171], "octal text"),
        ("7,9", "digits 0 to 7"),
        ("7,0", "not zero"),
        ("7,--5", "octal"),
        ("7", "at least 2"),
        ("1777,1001", "limit of 9"),
    ],
)
def test_bad_generators(generators, message):
    with pytest.raises(td.InputError, match=message):
        td.ConvolutionalCode(generators)

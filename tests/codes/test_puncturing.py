import functools
import itertools
import warnings

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torchdfe as td
from tests.helpers import receive, seeded
from torchdfe.codes.distance import bit_error_spectrum, has_silent_ring, is_catastrophic
from torchdfe.codes.puncturing import RATES, puncturing_pattern


def rows_of(code, rate):
    rows = puncturing_pattern(code, rate, None).T.int().tolist()
    return ";".join("".join(map(str, row)) for row in rows)


def quiet_code(generators, **options):
    with warnings.catch_warnings(action="ignore"):
        return td.ConvolutionalCode([f"{g:o}" for g in generators], **options)


def times(a, b):
    """The product of two polynomials over GF(2), held as bits."""
    return functools.reduce(int.__xor__, (a << n for n in range(b.bit_length()) if b >> n & 1), 0)


def common_factor(a, b):
    while b:
        while a.bit_length() >= b.bit_length():
            a ^= b << a.bit_length() - b.bit_length()
        a, b = b, a
    return a


def determinant(rows):
    products = (
        functools.reduce(times, (row[at] for row, at in zip(rows, order, strict=True)))
        for order in itertools.permutations(range(len(rows)))
    )
    return functools.reduce(int.__xor__, products)


def fails_massey_and_sain(generators, kept):
    """Whether the minors of the blocked generator matrix share a factor other than a delay."""
    memory, period = max(generators).bit_length() - 1, len(kept)
    columns = [[0] * period for _ in range(kept.sum())]
    for column, (step, output) in zip(columns, np.argwhere(kept).tolist(), strict=True):
        for delay in range(memory + 1):
            laps, phase = divmod(step - delay, period)
            column[phase] ^= (generators[output] >> memory - delay & 1) << -laps
    minors = map(determinant, itertools.combinations(columns, period))
    return functools.reduce(common_factor, minors).bit_count() != 1


patterns = st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=4).map(np.array)


@given(generators=st.tuples(st.integers(2, 63), st.integers(1, 63)), kept=patterns)
def test_catastrophes_are_those_of_the_algebraic_criterion(generators, kept):
    assume(kept.sum() >= len(kept))
    found = is_catastrophic(quiet_code(generators).linear_branches, kept)
    assert found == fails_massey_and_sain(generators, kept)


@pytest.mark.parametrize(
    ("generators", "rate", "pattern"),
    [
        ("133,171", "5/6", "11010;10101"),  # IEEE 802.11
        ("133,171", "3/4", "110;101"),
        ("133,-171", "5/6", "11010;10101"),
        ("13,15", "3/4", "111;100"),
        ("13,15", "5/6", "11011;10100"),
        ("5,7", "2/3", "10;11"),  # Yasuda, Kashiki and Hirata
        ("133,171,165", "3/4", "110;101;000"),
        *(("7,5", *named) for named in RATES.items()),
        *(("171,133", *named) for named in RATES.items()),
    ],
)
def test_named_patterns_never_change(generators, rate, pattern):
    assert rows_of(td.ConvolutionalCode(generators), rate) == pattern


@pytest.mark.parametrize(
    ("rate", "published"),
    [("1/2", {10: 36, 11: 0}), ("2/3", {6: 3, 7: 70}), ("3/4", {5: 42}), ("5/6", {4: 92, 5: 528})],
)
def test_the_spectrum_of_133_171(rate, published):
    code = td.ConvolutionalCode("133,171")
    kept = puncturing_pattern(code, rate, None).numpy()
    found = bit_error_spectrum(code.linear_branches, kept, max(published) + 1)
    assert found == [published.get(distance, 0) for distance in range(len(found))]


@given(
    generators=st.tuples(st.integers(8, 15), st.integers(1, 15)),
    recursive=st.booleans(),
    rate=st.sampled_from(["2/3", "3/4", "5/6"]),
)
def test_a_named_rate_is_sound_for_any_sound_code(generators, recursive, rate):
    code = quiet_code(generators, recursive=recursive)
    assume(not code.is_catastrophic)
    kept = puncturing_pattern(code, rate, None).numpy()
    assert f"{len(kept)}/{kept.sum()}" == rate
    assert not is_catastrophic(code.linear_branches, kept)
    if not recursive:
        usual = puncturing_pattern(code, None, RATES[rate]).numpy()
        assert not fails_massey_and_sain(generators, kept)
        assert (kept == usual).all() != fails_massey_and_sain(generators, usual)


@pytest.mark.parametrize(
    ("generators", "rate", "termination", "ebn0_db", "most"),
    [("133,171", "5/6", "zero", 4.0, 5e-3), ("13,15", "3/4", "tail-biting", 60.0, 0.0)],
)
def test_error_rates(generators, rate, termination, ebn0_db, most):
    code = td.ConvolutionalCode(generators, termination=termination)
    frame = td.Frame("qpsk", code, rate=rate, block_size=1024)
    sent = td.Link(frame, "awgn")(32, frame.esn0_db(ebn0_db), seeded())
    received = receive(td.TurboReceiver(frame, td.IVLE("qpsk"), iterations=0), sent)
    assert (received.bits != sent.bits).float().mean() <= most


@pytest.mark.parametrize(
    "build",
    [
        lambda end: td.ConvolutionalCode("6,5", termination=end),
        lambda end: td.Frame(
            "qpsk", td.ConvolutionalCode("13,15", termination=end), puncture="110;101"
        ),
        lambda end: td.Codewords(
            td.ConvolutionalCode("5,7", termination=end),
            20,
            sent=[at for at in range(40 + 4 * (end == "zero")) if at % 4 != 1],
        ),
    ],
)
def test_a_catastrophe_of_ones_own_is_warned_of_or_refused(build):
    for termination in ("zero", "none"):
        with pytest.warns(UserWarning, match="is catastrophic") as caught:
            build(termination)
        assert len(caught) == 1
    with pytest.raises(td.InputError, match="is catastrophic"):
        build("tail-biting")


@given(steps=st.integers(1, 9), kept=patterns)
def test_tail_biting_words_that_differ_only_where_punctured(steps, kept):
    code = td.ConvolutionalCode("15,17", termination="tail-biting")
    words = code(torch.tensor(list(itertools.product((0, 1), repeat=steps))))
    sent = words[:, np.tile(kept, (steps, 1))[:steps].flatten()]
    assert has_silent_ring(code.linear_branches, kept, steps) == (not sent[1:].any(1).all())


def test_such_a_length_is_refused():
    code = td.ConvolutionalCode("23,35", termination="tail-biting")
    with pytest.raises(td.InputError, match="in words of 8 bits"):
        td.Frame("bpsk", code, puncture="110;101", block_size=11)

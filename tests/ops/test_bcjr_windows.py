"""A word that is cut into windows must decode as it does in one piece."""

import math

import pytest
import torch

import torchdfe as td
from tests.helpers import normal, seeded
from tests.ops.parity import assert_matches_definition, values_and_gradients
from torchdfe import ops
from torchdfe.ops.cpu import bcjr_windows


def noisy(llr):
    return llr


def faint(llr):
    return llr / 20


def strong(llr):
    return llr * 100


def erased(llr):
    llr[:, 50:400] = 0
    return llr


def certain(llr):
    llr[:, ::5, 0] *= math.inf
    return llr


def never_forgets(llr):
    """With a recursive code's inputs known and its parity unseen, the first state decides all."""
    llr[:, 3:-9, 0] *= math.inf
    llr[:, 3:-9, 1] = 0
    return llr


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize("max_log", [False, True])
@pytest.mark.parametrize("shape", [noisy, faint, strong, erased, certain, never_forgets])
@pytest.mark.parametrize("count", [3, 50])
def test_windows_match_the_whole_word(count, shape, max_log, dtype, monkeypatch):
    """Fifty windows are too short to forget, so most of their guesses are wrong."""
    code = td.ConvolutionalCode("23,35", recursive=True)
    values = [shape(2 * normal(seeded(), 2, 611, 2, dtype=dtype)), code.branch_bits, max_log]
    results = []
    for windows in (count, 1):
        monkeypatch.setattr(bcjr_windows, "windows_in", lambda *_, n=windows: n)
        results.append(values_and_gradients(ops.bcjr, values, "numba"))
    tolerance = 2000 * torch.finfo(dtype).eps * (10 if shape is strong else 1)
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


def test_a_long_word_matches_the_definition():
    code = td.ConvolutionalCode("133,171")
    values = [2 * normal(seeded(), 1, 1001, 2), code.branch_bits, False]
    assert bcjr_windows.windows_in(*values[:2]) > 1
    assert_matches_definition(ops.bcjr, values, "numba")


@pytest.mark.parametrize("words", [1, 5, 16, 1000])
def test_long_words_fill_the_lanes_with_windows_of_bounded_length(words):
    llr, code = torch.empty(words, 829_440, 2, device="meta"), td.ConvolutionalCode("133,171")
    assert 500 < 829_440 / bcjr_windows.windows_in(llr, code.branch_bits) <= 1024

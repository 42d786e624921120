import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import settings as tries
from hypothesis import strategies as st

import torchdfe as td
from tests.helpers import seeded
from torchdfe.codes import ldpc_encoder


def random_bits(*shape):
    return torch.randint(2, shape, generator=seeded())


def assert_encodes(code):
    """The same matrix with all its columns sent must give systematic codewords."""
    whole, bits = td.LDPCCode(code.matrix), random_bits(5, code.info_bits)
    words = whole(bits)
    assert not (code.matrix @ words.numpy().T % 2).any()
    assert torch.equal(words[:, code.info_columns], bits.byte())
    assert torch.equal(code(bits), words[:, code.sent_columns])


@tries(max_examples=60)
@given(st.integers(1, 9), st.integers(2, 9), st.integers(0, 10**6))
def test_the_words_are_exactly_the_null_space(rows, columns, seed):
    matrix = np.random.default_rng(seed).random((rows, columns)) < 0.4
    every = np.array(list(itertools.product((0, 1), repeat=columns)))
    null_space = {tuple(word) for word in every[~(every @ matrix.T % 2).any(1)]}
    if not matrix.any() or len(null_space) == 1:
        with pytest.raises(td.InputError, match=r"no ones|no information bit"):
            td.LDPCCode(matrix)
        return
    code = td.LDPCCode(matrix)
    messages = torch.tensor(list(itertools.product((0, 1), repeat=code.info_bits)))
    for backend in ("torch", "numba"):
        with td.use_backend(backend):
            assert {tuple(word) for word in code(messages).tolist()} == null_space
    if code.info_bits == columns - rows and len({x[: code.info_bits] for x in null_space}) == len(
        null_space
    ):
        assert code.info_columns.tolist() == list(range(code.info_bits))


@pytest.mark.parametrize(
    "name",
    [
        "ar4ja_n8192_k4096.qc",
        "ep4idd_n4096_k2048.alist",
        "ethernet_n2048_k1723.alist",
        "mackay_n8000_k4000.alist",
        "wifi_n1944_k972.qc",
        "wifi_n648_k540.alist",
        "wimax_n576_k288.alist",
    ],
)
def test_matrices_as_their_users_save_them(name, shared):
    code = td.LDPCCode(shared / "codes" / name)
    assert f"_n{code.coded_bits}_k{code.info_bits}." in name
    assert_encodes(code)


def test_every_kind_of_array_gives_the_same_code():
    matrix = (np.random.default_rng(0).random((8, 20)) < 0.3).astype(int)
    tensor, bits = torch.from_numpy(matrix), random_bits(2, 3, 12)
    forms = [matrix.tolist(), matrix > 0, tensor.float(), tensor.to_sparse()]
    forms += [scipy.sparse.csr_array(matrix), scipy.sparse.coo_matrix(matrix * 1.0)]
    expected = td.LDPCCode(matrix)(bits)
    assert expected.shape == (2, 3, 20)
    assert all(torch.equal(td.LDPCCode(form)(bits), expected) for form in forms)
    assert torch.equal(td.LDPCCode(matrix, sent=[19, *range(14)])(bits)[..., 0], expected[..., 19])


# Both graphs on each side of each rule for the graph and the lifting, and all eight sets of sizes.
NR_SIZES = [(12, 20), (13, 61), (41, 90), (66, 131), (192, 400), (193, 301), (292, 320), (293, 321)]
NR_SIZES += [(380, 500), (480, 600), (561, 999), (640, 701), (641, 3001), (700, 1001), (1100, 1500)]
NR_SIZES += [(2048, 4096), (3824, 5709), (3825, 11001), (8448, 9001)]


# Every shift of both tables: the lowest rate, at the largest size of each set.
LIFTINGS = [256, 384, 320, 224, 288, 352, 208, 240]
WHOLE_GRAPHS = [
    (k * z, n * z, graph) for k, n, graph in [(22, 66, 1), (10, 50, 2)] for z in LIFTINGS
]


@pytest.mark.parametrize(
    "cases",
    [[(k, n, None) for k, n in NR_SIZES], pytest.param(WHOLE_GRAPHS, marks=pytest.mark.thorough)],
    ids=["awkward", "whole"],
)
def test_5g_words_are_sionnas(cases):
    ldpc = pytest.importorskip("sionna.phy.fec.ldpc", reason="the extra `sionna` is not installed")
    for k, n, graph in cases:
        with warnings.catch_warnings(action="ignore"):
            theirs = ldpc.LDPC5GEncoder(k, n, bg=graph and f"bg{graph}", device="cpu")
        bits, ours = random_bits(2, k), td.LDPCCode.nr(k, n, base_graph=graph)
        assert torch.equal(ours(bits).float(), theirs(bits.float())), (k, n)


def test_5g_repeats_its_circular_buffer_at_low_rates():
    bits = random_bits(3, 40)
    once = td.LDPCCode.nr(40, 306)(bits)  # Z = 7: all 40 + 42·7 bits but the first 14 are 320
    word = td.LDPCCode.nr(40, 700)(bits)
    assert torch.equal(word[:, :306], once)
    assert torch.equal(word[:, 320:], word[:, :380])


def test_a_long_5g_word_is_several_code_blocks():
    bits = random_bits(2, 8449)
    blocks = td.LDPCCode.nr(4224, 6000)(bits[:, :4224]), td.LDPCCode.nr(4225, 6001)(bits[:, 4224:])
    assert torch.equal(td.LDPCCode.nr(8449, 12001)(bits), torch.cat(blocks, 1))


@pytest.mark.parametrize(("k", "n"), [(1, 2), (3, 50), (11, 12), (1000, 1011), (4000, 17000)])
def test_5g_beyond_sionnas_range(k, n):
    assert_encodes(td.LDPCCode.nr(k, n))


@pytest.mark.thorough
def test_a_random_matrix_of_65536_bits():
    columns = np.arange(65_536).repeat(3)
    rows = np.random.default_rng(0).permutation(len(columns)) // 6
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns))) > 0
    code = td.LDPCCode(matrix)
    word = code(random_bits(code.info_bits))
    assert code.info_bits >= 32_768
    assert word.any()
    assert not (code.matrix @ word.numpy() % 2).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.LDPCCode([[1, 2, 0]]), "only 0 and 1, got 2"),
        (lambda: td.LDPCCode([[1, float("nan"), 0]]), "only 0 and 1"),
        (lambda: td.LDPCCode([1, 1, 0]), r"\[checks, bits\]"),
        (lambda: td.LDPCCode([[1, 1], [1]]), r"\[checks, bits\]"),
        (lambda: td.LDPCCode(scipy.sparse.eye_array(5, 10**6)), "columns is 1,000,000, past"),
        (lambda: td.LDPCCode([[1, 1, 1]], sent=[3]), "from 0 to 2"),
        (lambda: td.LDPCCode([[1, 1, 1]], sent=[0]), "only 1 bits are sent"),
        (lambda: td.LDPCCode("5g"), "there is no file 5g"),
        (lambda: td.LDPCCode.nr(100, 100), "below coded_bits"),
        (lambda: td.LDPCCode.nr(100, 10**9), "past the limit"),
        (lambda: td.LDPCCode.nr(20, 40)(torch.zeros(21)), r"\[\.\.\., 20\]"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(td.InputError, match=message):
        make()


def test_a_matrix_that_is_too_dense_is_refused(monkeypatch):
    monkeypatch.setattr(ldpc_encoder, "MAX_LDPC_GAP", 4)
    with pytest.raises(td.InputError, match="too dense"):
        td.LDPCCode(np.random.default_rng(0).integers(2, size=(30, 60)))

"""Arguments for the LDPC operations."""

import torch

import torchdfe as td
from tests.helpers import normal

# Checks of degree 1 to 5, a bit in no check, a punctured bit and a repeated one.
MATRIX = [
    [1, 1, 0, 1, 0, 1, 0, 0, 1, 0],
    [0, 1, 1, 0, 1, 0, 0, 0, 0, 0],
    [1, 0, 0, 0, 0, 0, 1, 1, 0, 0],
    [0, 0, 1, 1, 0, 0, 0, 1, 1, 0],
    [0, 0, 0, 0, 1, 0, 1, 0, 0, 0],
    [0, 0, 0, 0, 0, 1, 0, 0, 0, 0],
]
SENT = [9, 0, 2, 3, 4, 5, 6, 7, 8, 2]


def ldpc(g, dtype, blocks, rounds, min_sum=False, early_stop=False, kept=True, nr=None, degree=0):
    code = td.LDPCCode.nr(*nr) if nr else td.LDPCCode(MATRIX, sent=SENT)
    if degree:
        code = td.LDPCCode((torch.rand(4, 2 * degree, generator=g) < 0.5).int())
    edges = code.layers.edges.value()
    llr = 1.5 + 2 * normal(g, blocks, code.coded_bits, dtype=dtype)
    messages = normal(g, blocks, kept * len(edges), dtype=dtype) / 2
    weights = 0.6 + 0.3 * torch.rand(rounds, generator=g, dtype=dtype)
    graph = code.sent_columns, code.info_columns, edges, code.layers.shapes, code.size
    return llr, messages, weights, *graph, min_sum, early_stop


def ldpc_encode(g, _dtype, blocks):
    encoder = td.LDPCCode.nr(30, 70).encoder
    words = torch.randint(2, (encoder.size, blocks), generator=g, dtype=torch.uint8)
    return words, encoder.layers.edges.value(), encoder.layers.shapes


CASES = [
    (ldpc, 1, 1),
    (ldpc, 19, 3, False, True),
    (ldpc, 19, 3, True, True),
    (ldpc, 3, 2, False, False, False),
    (ldpc, 3, 2, True, False, False),
]

# Messages in memory, by several degrees; and checks too large for a thread.
GPU_CASES = [
    (ldpc, 2, 2, False, True, True, (40, 200)),
    (ldpc, 1, 2, True, False, False, (40, 200)),
    (ldpc, 1, 1, False, False, True, None, 70),
]

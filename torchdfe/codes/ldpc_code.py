"""Low-density parity-check codes."""

import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdfe.checks import as_bits, as_indices
from torchdfe.codes.ldpc_encoder import Encoder
from torchdfe.codes.ldpc_layers import Checks, checks_of, disjoint_layers, never_heard
from torchdfe.codes.ldpc_nr import choose_graph, nr_matrix
from torchdfe.constant import Constant
from torchdfe.errors import InputError, check_count, wrong_type
from torchdfe.io.ldpc_files import Matrix, matrix_of, read_matrix
from torchdfe.limits import MAX_LDPC_BITS


class _Prepared(NamedTuple):
    matrix: Matrix
    triangular: Checks | None = None  #: the same code, in a form that is quicker to encode


class LDPCCode(nn.Module):
    """Encodes bits [..., info_bits] into [..., coded_bits], by a parity-check matrix.

    Rows may depend on each other. The information bits stand in the columns `info_columns`, which
    are the first ones wherever the matrix allows it.

    Args:
        matrix: The path of a matrix's file; or zeros and ones [checks, bits], as a
            tensor, a NumPy array or a SciPy sparse array.
        sent: The columns whose bits are sent, in their order. Leave columns out to puncture, and
            name them again to repeat. By default all, or those that a `.qc` file marks.

    >>> LDPCCode([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]])(torch.tensor([1, 0, 0])).tolist()
    [1, 0, 0, 1, 0]
    """

    def __init__(self, matrix: Any, *, sent: Any = None) -> None:
        super().__init__()
        self._ones, triangular = matrix if isinstance(matrix, _Prepared) else (_read(matrix), None)
        self.size = self._ones.shape[1]
        if not len(self._ones.rows):
            raise InputError("the parity-check matrix has no ones")
        places = torch.from_numpy(self._ones.sent) if sent is None else as_indices("sent", sent)
        if places.min() < 0 or places.max() >= self.size:
            raise InputError(f"sent must hold columns from 0 to {self.size - 1}")
        checks = checks_of(self._ones)
        self.encoder = Encoder(triangular or checks, self.size)
        self.info_bits, self.coded_bits = self.encoder.info.shape[0], len(places)
        if not self.info_bits:
            raise InputError(
                f"a matrix of {self._ones.shape[0]:,} checks on {self.size:,} bits leaves no "
                "information bit; is it transposed?"
            )
        if self.coded_bits < self.info_bits:
            raise InputError(
                f"only {self.coded_bits:,} bits are sent for {self.info_bits:,} information bits"
            )
        self.sent = Constant(places, persistent=False)
        self.layers = disjoint_layers(checks, self.size)
        self._lost = never_heard(self._ones, places.numpy())[self.encoder.info.numpy()].sum()

    @classmethod
    def nr(cls, info_bits: int, coded_bits: int, *, base_graph: int | None = None) -> Self:
        """Return the 5G NR code, with its rate matching from redundancy version 0.

        The base graph is by default the standard's choice. Past 8,448 information bits (3,840 on
        graph 2) the word is several code blocks. No CRC is added, and the bits are not interleaved.

        >>> LDPCCode.nr(100, 300)
        LDPCCode(100 of 300 bits)
        """
        coded_bits = check_count("coded_bits", coded_bits, 2, MAX_LDPC_BITS)
        if check_count("info_bits", info_bits, 1) >= coded_bits:
            raise InputError(f"info_bits must be below coded_bits, {coded_bits}; got {info_bits}")
        graph = choose_graph(info_bits, coded_bits) if base_graph is None else base_graph
        graph = check_count("base_graph", graph, 1, 2)
        return cls(_Prepared(*nr_matrix(int(info_bits), coded_bits, graph)))

    @property
    def info_columns(self) -> Tensor:
        return self.encoder.info.value()

    @property
    def sent_columns(self) -> Tensor:
        return self.sent.value()

    @property
    def matrix(self) -> Any:
        """The parity-check matrix, as a SciPy sparse array."""
        from scipy.sparse import csr_array

        rows, columns, shape, _ = self._ones
        return csr_array((np.ones(len(rows), np.uint8), (rows, columns)), shape)

    def decoding_fault(self) -> str | None:
        """Say why no belief propagation can decode this code, if that is so."""
        if not self._lost:
            return None
        return (
            f"{self!r} punctures so much that belief propagation never finds {self._lost:,} of its "
            "information bits; lower the rate, or send more of the columns"
        )

    def forward(self, bits: Tensor) -> Tensor:
        bits = as_bits("bits", bits, self.info_bits)
        words = self.encoder(bits.reshape(-1, self.info_bits)).index_select(0, self.sent_columns)
        return words.T.contiguous().view(*bits.shape[:-1], self.coded_bits)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.info_bits} of {self.coded_bits} bits)"


def _read(source: Any) -> Matrix:
    if isinstance(source, str | os.PathLike):
        return read_matrix(Path(source).expanduser())
    from scipy.sparse import issparse

    try:
        if isinstance(source, Tensor):
            source = source.detach().cpu().to_dense().double()
        values: Any = source if issparse(source) else np.asarray(source)
        if values.ndim != 2 or values.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise wrong_type("matrix", "a path, or zeros and ones [checks, bits]", source) from None
    return matrix_of(values)

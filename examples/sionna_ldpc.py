"""Sionna's 5G LDPC code in the turbo loop. It needs the extra `sionna`.

The link is that of Santos, Murillo-Fuentes et al. (EP4IDD): 16-QAM, Proakis C, rate 1/2,
4,096 coded bits and 20 rounds of belief propagation.
"""

import argparse

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor, nn

import torchdfe as td

LLR_LIMIT = 20.0  # Sionna's decoder clips here


class LDPCCode(nn.Module):
    """A code is any module with these two sizes that maps bits to a codeword."""

    def __init__(self, info_bits: int, coded_bits: int) -> None:
        super().__init__()
        self.info_bits, self.coded_bits = info_bits, coded_bits
        self.encoder = LDPC5GEncoder(info_bits, coded_bits, device="cpu")

    def forward(self, bits: Tensor) -> Tensor:
        return self.encoder(bits.float())


class LDPCDecoder(nn.Module):
    """A decoder is any module that maps LLRs to `Decoded`."""

    def __init__(self, code: LDPCCode, rounds: int = 20) -> None:
        super().__init__()
        # 5G never sends the first information bits, and Sionna returns one kind at a time.
        self.for_info, self.for_codeword = (
            LDPC5GDecoder(
                code.encoder, hard_out=False, return_infobits=kind, num_iter=rounds, device="cpu"
            )
            for kind in (True, False)
        )

    def forward(self, llr: Tensor) -> td.Decoded:
        # Half the limit, so that a clipped posterior less this input keeps its sign and weight.
        llr = llr.clamp(-LLR_LIMIT / 2, LLR_LIMIT / 2)
        # Sionna's LLRs are ln P(1)/P(0), and ours ln P(0)/P(1).
        return td.Decoded(-self.for_info(-llr), -self.for_codeword(-llr) - llr)


def build(
    coded_bits: int = 4096, iterations: int = 3, self_iterations: int = 0
) -> tuple[td.Link, td.TurboReceiver]:
    code = LDPCCode(coded_bits // 2, coded_bits)
    frame = td.Frame(td.Constellation("16qam"), code, block_size=coded_bits // 4)
    equalizer = td.IVDFE(frame.constellation, beta=0.2, self_iterations=self_iterations)
    receiver = td.TurboReceiver(frame, equalizer, LDPCDecoder(code), iterations=iterations)
    return td.Link(frame, td.Channel("proakis-c")), receiver


@torch.no_grad()
def bit_error_rates(ebn0_db: float, blocks: int, self_iterations: int = 0) -> list[float]:
    """Return the BER after each pass."""
    link, receiver = build(self_iterations=self_iterations)
    sent = link(blocks, link.frame.esn0_db(ebn0_db), torch.Generator().manual_seed(0))
    llr = receiver(sent.samples, sent.taps, sent.noise_var).llr
    return ((llr < 0) != sent.bits[:, None]).float().mean((0, 2)).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ebn0", type=float, nargs="+", default=[15, 16, 17, 18, 19, 20])
    parser.add_argument("--blocks", type=int, default=32)
    parser.add_argument("--self-iterations", type=int, default=0)
    flags = parser.parse_args()
    for snr in flags.ebn0:
        rates = bit_error_rates(snr, flags.blocks, flags.self_iterations)
        print(f"Eb/N0 {snr:g} dB: BER by iteration", *(f"{rate:.1e}" for rate in rates))

"""Another library's decoder in the turbo loop: Sionna's, for the 5G code.

It needs the extra `sionna`. Our own `LDPCDecoder` is the default for that code, and much faster.
"""

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor, nn

import torchdfe as td

LLR_LIMIT = 20.0  # Sionna's decoder clips here


class SionnaDecoder(nn.Module):
    """A decoder is any module that maps LLRs to `Decoded`."""

    def __init__(self, code: td.LDPCCode) -> None:
        super().__init__()
        encoder = LDPC5GEncoder(code.info_bits, code.coded_bits, device="cpu")
        # 5G never sends the first information bits, and Sionna returns one kind at a time.
        self.for_info, self.for_codeword = (
            LDPC5GDecoder(encoder, hard_out=False, return_infobits=kind, device="cpu")
            for kind in (True, False)
        )

    def forward(self, llr: Tensor) -> td.Decoded:
        # Half the limit, so that a clipped posterior less this input keeps its sign and weight.
        llr = llr.clamp(-LLR_LIMIT / 2, LLR_LIMIT / 2)
        # Sionna's LLRs are ln P(1)/P(0), and ours ln P(0)/P(1).
        return td.Decoded(-self.for_info(-llr), -self.for_codeword(-llr) - llr)


def build() -> tuple[td.Link, td.TurboReceiver]:
    code = td.LDPCCode.nr(512, 1024)
    frame = td.Frame("16qam", code, block_size=256)
    receiver = td.TurboReceiver(frame, td.ListDFE("16qam"), SionnaDecoder(code), iterations=3)
    return td.Link(frame, "proakis-c"), receiver


if __name__ == "__main__":
    link, receiver = build()
    sent = link(32, link.frame.esn0_db(16.0), torch.Generator().manual_seed(0))
    llr = receiver(sent.samples, sent.taps, sent.noise_var).llr
    print("BER by iteration:", ((llr < 0) != sent.bits[:, None]).float().mean((0, 2)).tolist())

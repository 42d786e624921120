"""A curve's counts as rows."""

from collections.abc import Iterator, Mapping

from torchdfe.report.result import Result, ber_interval, bler_interval
from torchdfe.runs.plan import BlockFormat, Lowest, last_point
from torchdfe.runs.tally import Tally


def results(
    name: str, label: str, tallies: Mapping[float, Tally], block: BlockFormat, lowest: Lowest
) -> Iterator[Result]:
    """Yield the points up to the one that ends the curve."""
    last = last_point(tallies, lowest, block.info_bits)
    for esn0_db in sorted(snr for snr in tallies if snr <= last):
        tally = tallies[esn0_db]
        bits = tally.blocks * block.info_bits
        snr = esn0_db, round(block.ebn0_db(esn0_db), 9) + 0.0
        for iteration, errors in enumerate(tally.errors):
            counts = tally.blocks, bits, errors.bits, errors.blocks
            interval = ber_interval(errors, tally.blocks, block.info_bits)
            rates = errors.bits / bits, *interval, errors.blocks / tally.blocks
            cost = round(tally.seconds, 6), tally.complete
            misfit = tally.misfits[iteration] / tally.blocks if tally.misfits else None
            more = misfit, None, *bler_interval(errors.blocks, tally.blocks), tally.ml_errors
            yield Result(name, *snr, iteration, *counts, *rates, *cost, label, *more)

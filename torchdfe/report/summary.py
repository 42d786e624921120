"""A sweep's results in a few lines."""

from collections.abc import Iterator, Sequence

from torchdfe.report.result import Result, by_label


def summary(rows: Sequence[Result]) -> tuple[str, list[str], list[list[str]]]:
    """Return the title, the header and the lines of a table with a line for each point."""
    points = [passes for own in by_label(rows).values() for passes in _points(own)]
    lasts = {passes[-1].iteration for passes in points}
    shown, lines = sorted({0, min(1, max(lasts)), *lasts}), []
    for passes in points:
        end = passes[-1]
        point = [end.label, f"{end.esn0_db:.2f}", f"{end.ebn0_db:.2f}", f"{end.blocks:,}"]
        rates = [f"{passes[i].ber:.2e}" if i < len(passes) else "" for i in shown]
        lines.append([*point, *rates, f"{end.ber_low:.1e}..{end.ber_high:.1e}", f"{end.bler:.2e}"])
    header = ["receiver", "Es/N0", "Eb/N0", "blocks", *(f"BER {i}" for i in shown)]
    last = "the last iteration" if len(lasts) > 1 else f"iteration {max(lasts)}"
    title = f"BER by iteration, and its 95 % interval and the BLER at {last}"
    header += ["interval", "BLER"]
    if all(row.snr_db is not None for row in rows):
        header.insert(1, "SNR")
        for line, passes in zip(lines, points, strict=True):
            line.insert(1, f"{passes[0].snr_db:.2f}")
    if any(row.channel_mse is not None for row in rows):
        header.append("channel MSE")
        for line, passes in zip(lines, points, strict=True):
            ends = (row.channel_mse for row in (passes[0], passes[-1]))
            line.append(" to ".join(f"{mse:.1e}" for mse in ends if mse is not None))
    return title, header, lines


def setbacks(rows: Sequence[Result]) -> Iterator[str]:
    """Yield a line for each receiver that ends clearly worse than its best iteration.

    Clearly means that the two 95 % intervals do not meet, which chance hardly ever brings about.
    """
    for label, own in by_label(rows).items():
        pairs = [(min(passes, key=lambda row: row.ber), passes[-1]) for passes in _points(own)]
        if worse := [(best, end) for best, end in pairs if best.ber_high < end.ber_low]:
            best, end = max(worse, key=lambda pair: pair[1].ber_low / pair[0].ber_high)
            more = f", and at {len(worse) - 1} more of its SNRs" * (len(worse) > 1)
            scale = "a lower --llr-scale" if "scale" in label.lower() else "--llr-scale 0.7"
            yield (
                f"{label} ends worse than its best iteration at Es/N0 = {end.esn0_db:g} dB (BER "
                f"{end.ber:.1e} at {end.iteration}, {best.ber:.1e} at {best.iteration}){more}; "
                f"temper its LLRs with {scale}, or stop at --iterations {best.iteration}"
            )


def _points(curve: Sequence[Result]) -> list[list[Result]]:
    points: dict[float, list[Result]] = {}
    for row in curve:
        points.setdefault(row.esn0_db, []).append(row)
    return list(points.values())

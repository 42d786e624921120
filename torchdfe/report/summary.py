"""A sweep's results in a few lines."""

from collections.abc import Sequence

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
        ber, bler = ("{:.1e}..{:.1e}".format(*end.interval(metric)) for metric in ("ber", "bler"))
        lines.append([*point, *rates, ber, f"{end.bler:.2e}", bler])
    header = ["receiver", "Es/N0", "Eb/N0", "blocks", *(f"BER {i}" for i in shown)]
    last = "the last iteration" if len(lasts) > 1 else f"iteration {max(lasts)}"
    title = f"BER by iteration, and the BLER at {last}, with 95 % intervals"
    header += ["interval", "BLER", "interval"]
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


def _points(curve: Sequence[Result]) -> list[list[Result]]:
    points: dict[float, list[Result]] = {}
    for row in curve:
        points.setdefault(row.esn0_db, []).append(row)
    return list(points.values())

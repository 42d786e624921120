"""Draws a fading HF channel beside what the receiver makes of it, in `fading.png`."""

import torch
from matplotlib.figure import Figure

import torchdfe as td


@torch.no_grad()
def draw(blocks: int = 60) -> Figure:
    code = td.ConvolutionalCode("133,171")
    frame = td.Frame("8psk", code, block_size=32, blocks=blocks, pilots=16)
    link = td.Link(frame, td.FadingChannel.watterson(2.0, 5.0), length=16)
    receiver = td.TurboReceiver(frame, td.IVDFE("8psk"), estimator=td.ChannelTracker())
    sent = link(1, 10.0, torch.Generator().manual_seed(0))
    first, *_, last = (one.taps.taps[0, 0] for one in receiver(sent.samples).estimates)
    true = sent.taps.taps[0, 0]

    figure = Figure((7.5, 6.4), dpi=130, layout="constrained")
    axes, seconds = figure.subplots(3, sharex=True), torch.arange(len(true)) / 2400
    estimates = [
        (first, "from the pilots", "#D55E00", ":"),
        (last, "after four turbo iterations", "#0072B2", "--"),
    ]
    for axis, tap in zip(axes, (0, 5), strict=False):
        for taps, label, colour, dash in [(true, "true", "0.7", "-"), *estimates]:
            width = 3 if taps is true else 1.3
            power = 20 * taps[:, tap].abs().log10()
            axis.plot(seconds, power, dash, color=colour, linewidth=width, label=label)
        axis.set(ylabel=f"power of tap {tap} (dB)", ylim=(-30, 6))
    for taps, _, colour, dash in estimates:
        error = (taps - true).abs().square().sum(1) / sent.noise_var
        axes[2].plot(seconds, 10 * error.log10(), dash, color=colour)
    axes[2].set(xlabel="time (s)", ylabel="error over noise (dB)")
    figure.suptitle("Watterson channel of 2 ms and 5 Hz, at 10 dB; 16 pilots to 32 symbols")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    draw().savefig("fading.png")

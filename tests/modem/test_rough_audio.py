"""HF audio as radios and sound cards deliver it."""

import numpy as np
import pytest
from scipy.signal import ellip, sosfilt

import torchdfe as td
from tests.modem.audio import crashes, impaired, mirrored, payload, stepped
from torchdfe.modem.serial_tone.blanker import blanked

RATE = 8000
MODEMS = {name: td.Modem(f"mil-110{name}") for name in "ac"}
# The seconds of a preamble and of a block, and a block's bytes, by the standard.
SIZES = {
    "2400-short": (0.6, 0.6, 180),
    "600-long": (4.8, 4.8, 360),
    "4800-s": (287 / 2400, 9 * 287 / 2400, 648),
    "9600-vs": (287 / 2400, 3 * 287 / 2400, 432),
    "3200-l": (287 / 2400, 36 * 287 / 2400, 1728),
}
SILENCE = 1 / 3  # that `impaired` puts first


def modem(mode):
    return MODEMS["a" if mode.endswith(("short", "long")) else "c"]


def aired(mode, seconds):
    sent = payload(int(int(mode.split("-")[0]) * seconds / 8))
    return sent, modem(mode).transmit(sent, mode, sample_rate=RATE)


def byte_at(mode, seconds, rounded):
    """Return the first byte of the block that a time falls in, or of the next one."""
    preamble, block, size = SIZES[mode]
    return int(rounded((seconds - SILENCE - preamble) / block)) * size


@pytest.mark.parametrize("mode", ["2400-short", "6400-vs"])
@pytest.mark.parametrize(("ms", "db", "each_second"), [(20, 20, 1), (5, 30, 3)])
def test_static_crashes_are_erased(mode, ms, db, each_second):
    sent, audio = aired(mode, 4)
    heard = impaired(audio, RATE, 20)
    heard += audio.std() * 10 ** (db / 20) * crashes(len(heard), RATE, ms, each_second)
    (message,) = modem(mode).decode(heard, RATE)
    assert (message.payload, message.gaps, message.late) == (sent, (), False)
    assert message.blocks[0].snr_db == pytest.approx(20, abs=1)


@pytest.mark.parametrize(("mode", "at"), [("2400-short", 0.1), ("4800-s", 0.04), ("4800-s", 0.098)])
def test_a_click_in_the_preamble(mode, at):
    sent, audio = aired(mode, 0.2)
    audio[int(at * RATE) :][:40] += 10 * np.random.default_rng(0).normal(size=40)
    assert [x[:2] for x in modem(mode).decode(audio, RATE)] == [(mode, sent)]


def test_a_crash_on_the_last_probe_does_not_take_the_last_block():
    sent, audio = aired("4800-us", 0.5)
    audio[-150:] += 3 * np.random.default_rng(0).normal(size=150)
    assert MODEMS["c"].decode(impaired(audio, RATE, 20), RATE)[0][1:3] == (sent, True)


def test_the_blanker_takes_the_crash_alone_in_chunks_of_any_size():
    random = np.random.default_rng(0)
    samples = np.exp(2j * np.pi * random.uniform(size=20_001)).astype(np.complex64)
    samples[7000:7100] *= 10
    samples[12_000:12_300] *= 1e-3
    for size in (999, 30_000):
        found = np.concatenate(list(blanked(np.split(samples, range(size, len(samples), size)))))
        lost = np.r_[6996:7104, 12_004:12_296]
        assert np.array_equal(np.flatnonzero(found == 0), lost)
        assert np.array_equal(np.delete(found, lost), np.delete(samples, lost))


@pytest.mark.parametrize(
    ("mode", "at", "slip"),
    [
        *[("4800-s", 2.0, 0.01), ("4800-s", 2.0, 287 / 2400), ("9600-vs", 1.5, 1.0)],
        *[("9600-vs", 1.5, -0.3), ("3200-l", 1.5, 0.5), ("2400-short", 2.0, 0.01)],
        *[("2400-short", 2.3, 0.2), ("2400-short", 2.0, -0.1), ("600-long", 7.0, 0.9)],
        *[("2400-short", 2.0, -0.8), ("9600-vs", 5.7, 0.03)],
    ],
)
def test_after_a_slip_the_bytes_are_in_their_places(mode, at, slip):
    sent, audio = aired(mode, 6)
    heard, cut = impaired(audio, RATE, 28, echo_ms=1.5, offset=20), int(at * RATE)
    inserted, dropped = (max(round(x * RATE), 0) for x in (-slip, slip))
    heard = np.r_[heard[:cut], np.zeros(inserted), heard[cut + dropped :]]
    (message,) = modem(mode).decode(heard, RATE)
    before, after = byte_at(mode, at, np.floor), byte_at(mode, at + max(slip, 0), np.ceil)
    assert after < len(sent) == len(message.payload)
    assert (message.payload[:before], message.payload[after:]) == (sent[:before], sent[after:])
    (gap,) = message.gaps
    assert gap.seconds == pytest.approx(at, abs=SIZES[mode][1])
    assert float(gap.cause.partition("slip of ")[2].split()[0]) == pytest.approx(1e3 * slip, abs=2)


@pytest.mark.parametrize(("mode", "hz"), [("4800-s", 5), ("9600-vs", -30), ("2400-short", 30)])
def test_a_step_of_the_carrier(mode, hz):
    sent, audio = aired(mode, 5)
    (message,) = modem(mode).decode(stepped(impaired(audio, RATE, 28), RATE, 2.0, hz), RATE)
    before, after = byte_at(mode, 2.0, np.floor), byte_at(mode, 2.0, np.ceil)
    assert (message.payload[:before], message.payload[after:]) == (sent[:before], sent[after:])
    assert [gap.cause for gap in message.gaps] == ["step of the carrier"]
    assert message.blocks[-1].offset_hz == pytest.approx(hz, abs=0.5)


@pytest.mark.parametrize(("mode", "is_squelched"), [("4800-s", True), ("2400-short", False)])
def test_ten_seconds_of_silence(mode, is_squelched):
    sent, audio = aired(mode, 15)
    audio[2 * RATE : 12 * RATE] = 0
    heard = impaired(audio, RATE, 20, offset=-40)
    heard[int(2.4 * RATE) : int(12.3 * RATE)] *= not is_squelched
    (message,) = modem(mode).decode(heard, RATE)
    before, after = byte_at(mode, 2 + SILENCE, np.floor), byte_at(mode, 12 + SILENCE, np.ceil)
    assert (message.payload[:before], message.payload[after:]) == (sent[:before], sent[after:])
    assert message.blocks[5].expected_ber == 0.5
    (gap,) = message.gaps
    assert float(gap.cause.removeprefix("silence of ")[:-2]) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize(
    ("mode", "at", "offset"),
    [("9600-vs", 1.3, 60), ("3200-l", 1.5, -250), ("2400-short", 1.9, 280), ("600-long", 7.5, -70)],
)
def test_late_entry_finds_the_mode_from_the_data(mode, at, offset):
    sent, audio = aired(mode, 7)
    heard = impaired(audio, RATE, 30, echo_ms=2, spread=0.5, offset=offset)[int(at * RATE) :]
    (message,) = modem(mode).decode(heard, RATE)
    assert (message.mode, message.late, message.ended) == (mode, True, True)
    assert sent.endswith(message.payload)
    assert len(message.payload) >= len(sent) - byte_at(mode, at, np.ceil)


@pytest.mark.thorough
def test_a_late_entry_begins_where_the_signal_first_decodes():
    sent, audio = aired("9600-vs", 11)
    weak, strong = (impaired(audio, RATE, snr) for snr in (8, 28))
    (message,) = MODEMS["c"].decode(np.r_[weak[7 * RATE : 9 * RATE], strong[9 * RATE :]], RATE)
    after = byte_at("9600-vs", 9.4, np.ceil)
    assert message.payload.endswith(sent[after:])
    assert len(message.payload) < len(sent) - after + 3 * 432
    assert MODEMS["c"].decode(weak[9 * RATE :], RATE) == []


def test_a_late_entry_within_a_byte_counts_back_from_the_end_mark():
    sent, audio = aired("150-short", 3)  # a block has 90 bits
    (message,) = MODEMS["a"].decode(audio[int(1.1 * RATE) :], RATE)
    assert message.payload == sent[12:]


@pytest.mark.thorough
def test_late_entry_into_another_modems_signal(shared):
    audio = np.fromfile(shared / "hf/110a_150S.pcm", "<i2")[60_000:]
    (message,) = MODEMS["a"].decode(audio, 48_000)
    assert message.mode == "150-short"
    assert message.payload.endswith(b"OVER THE LAZY DOG 1234567890")
    assert MODEMS["a"].decode(np.fromfile(shared / "hf/110a_75S.pcm", "<i2")[60_000:], 48_000) == []


@pytest.mark.parametrize("mode", ["2400-short", "9600-vs"])
@pytest.mark.parametrize(("is_mirrored", "offset"), [(True, 40), (False, -300), (True, 225)])
def test_the_wrong_sideband_and_mistuning(mode, is_mirrored, offset):
    sent, audio = aired(mode, 0.3)
    heard = impaired(mirrored(audio, RATE) if is_mirrored else audio, RATE, 28, offset=offset)
    (message,) = modem(mode).decode(heard, RATE)
    assert (message.payload, message.mirrored, message.late) == (sent, is_mirrored, False)
    assert message.blocks[0].offset_hz == pytest.approx(offset, abs=1)


def test_a_radios_sharp_filter_gets_more_taps():
    sent, audio = aired("9600-s", 4)
    sharp = ellip(6, 1, 60, [300, 2700], "bandpass", fs=RATE, output="sos")
    (message,) = MODEMS["c"].decode(sosfilt(sharp, impaired(audio, RATE, 40)), RATE)
    assert message.payload == sent
    assert max(block.expected_ber for block in message.blocks) < 1e-5


class Recurring(td.Waveform):
    """Like STANAG 4285, it opens every frame with its sync word."""

    modes, sync_length = ("only",), 80

    def preamble(self, mode):
        return 1j ** np.random.default_rng(0).integers(4, size=80)

    between = preamble

    def frame(self, mode, blocks):
        code = td.ConvolutionalCode("133,171")
        return td.Frame("qpsk", code, block_size=32, blocks=16, pilots=16, scrambler=True)


@pytest.mark.parametrize("snr", [0, 2])
def test_a_sync_word_that_recurs_does_not_split_a_message(snr):
    own, sent = td.Modem(Recurring()), payload(600)
    audio = own.transmit(sent, sample_rate=RATE)
    (message,) = own.decode(impaired(audio, RATE, snr), RATE)
    assert len(message.blocks) == 10
    assert max(block.expected_ber for block in message.blocks) > 1e-5
    assert np.mean(np.frombuffer(message.payload[:600], "u1") == np.frombuffer(sent, "u1")) > 0.5


def test_a_sync_word_that_recurs_finds_a_message_again():
    own, sent = td.Modem(Recurring()), payload(1200)
    audio = own.transmit(sent, sample_rate=RATE)
    audio[RATE : 4 * RATE] = 0
    (message,) = own.decode(impaired(audio, RATE, 15), RATE)
    assert (len(message.payload), message.payload[-300:]) == (1200, sent[-300:])
    assert len(message.gaps) == 1


@pytest.mark.parametrize(("start", "count"), [(46_813, 256), (33_823, 40)])
def test_a_wrong_block_beside_a_slip_is_doubtful(start, count):
    payload = np.random.default_rng(0).bytes(48 * 108)
    audio = np.asarray(td.Modem("mil-110c:3200-us").transmit(payload, sample_rate=8000), float)
    audio = np.delete(audio / audio.std(), np.s_[start : start + count])
    audio += 0.025 * np.random.default_rng(9).standard_normal(len(audio))
    (message,) = td.Modem("mil-110c").decode(audio, 8000)
    sent, found = (np.frombuffer(x, "u1").reshape(108, 48) for x in (payload, message.payload))
    is_doubtful = np.array([384 * x.expected_ber > 0.5 for x in message.blocks[:108]])
    assert is_doubtful[(sent != found).any(1)].all()
    assert 0 < is_doubtful.sum() < 5

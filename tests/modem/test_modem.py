import tracemalloc

import numpy as np
import pytest
from scipy.signal import hilbert, resample

import torchdfe as td
from tests.modem.audio import impaired, payload
from torchdfe.modem.serial_tone.end_mark import find_mark

RATE = 8000
MARK = np.unpackbits(np.frombuffer(bytes.fromhex("4B65A5B2"), np.uint8))


class Own(td.Waveform):
    modes, sync_length, pilots = ("a",), 64, 8

    def __init__(self, **changes):
        vars(self).update(changes)

    def preamble(self, mode):
        return 1j ** np.random.default_rng(0).integers(4, size=64)

    def frame(self, mode, blocks):
        return td.Frame("qpsk", td.ConvolutionalCode("7,5"), blocks=blocks, pilots=self.pilots)


@pytest.fixture(scope="module")
def modems():
    return {name: td.Modem(f"mil-110{name}") for name in "ac"}


@pytest.mark.parametrize(
    ("name", "mode", "size"),
    [
        *[("a", "2400-short", 3000), ("a", "1200-long", 800), ("a", "150-short", 100)],
        *[("c", "3200-us", 1), ("c", "4800-vs", 900), ("c", "6400-s", 7000)],
        *[("c", "8000-m", 100), ("c", "9600-l", 11_000)],
    ],
)
def test_offset_drift_clock_and_echo_are_followed_and_reported(modems, name, mode, size):
    sent, sign = payload(size), (-1) ** len(mode)
    audio = modems[name].transmit(sent, mode, sample_rate=RATE)
    assert 0.4 < np.abs(audio).max() < 1
    audio = np.pad(audio, (0, -len(audio) % 10_000))
    hurried = resample(audio, len(audio) - sign * len(audio) // 10_000)
    heard = impaired(hurried, RATE, 26, offset=75 * sign, drift=-3.5 * sign, echo_ms=2) + 0.3
    (message,) = modems[name].decode(heard, RATE)
    assert message[:3] == (mode, sent, True)
    first, second = message.blocks[0], message.blocks[-1]
    assert sign * first.offset_hz == pytest.approx(75 - 3.5 * first.seconds, abs=10)
    assert second.expected_ber < 1e-4
    if size > 2000:
        assert first.snr_db == pytest.approx(26, abs=1.5)
        assert sign * second.clock_ppm == pytest.approx(100, abs=10)


@pytest.mark.parametrize(
    ("name", "mode", "snr", "echo", "spread"),
    [("a", "300-long", 7, 5, 5), ("c", "9600-vl", 30, 2, 1)],
)
def test_the_standards_fading(modems, name, mode, snr, echo, spread):
    sent = payload(int(mode.split("-")[0]))
    audio = modems[name].transmit(sent, mode, sample_rate=RATE)
    heard = impaired(audio, RATE, snr, echo_ms=echo, spread=spread, offset=-75)
    (message,) = modems[name].decode(heard, RATE)
    assert message.payload == sent
    assert spread / 1.5 < message.blocks[0].doppler_spread_hz < spread * 1.5


@pytest.mark.parametrize(
    ("name", "mode", "gap"),
    [("a", "2400-short", 160), ("a", "2400-short", 40_000), ("c", "6400-vs", 0)],
)
def test_several_transmissions(modems, name, mode, gap):
    sent = [payload(size, size) for size in (700, 0, 200)]
    pieces = [np.pad(modems[name].transmit(x, mode, sample_rate=RATE), (0, gap)) for x in sent]
    messages = modems[name].decode(impaired(np.concatenate(pieces), RATE, 28), RATE)
    assert [message.payload for message in messages] == sent


def test_a_transmission_that_cuts_another_off_is_found(modems):
    sent = payload(600), payload(100, 1)
    first, second = (modems["c"].transmit(x, "4800-vs", sample_rate=RATE) for x in sent)
    # Here the probes of the second fall close to where those of the first are due.
    cut, whole = modems["c"].decode(impaired(np.r_[first[:5200], second], RATE, 30), RATE)
    assert (cut.payload, cut.ended) == (sent[0][:216], False)
    assert (whole.payload, whole.ended) == (sent[1], True)


def test_noise_tones_silence_and_the_other_waveform_are_no_message(modems):
    time, random = np.arange(10 * RATE) / RATE, np.random.default_rng(0)
    others = {"a": ("c", "3200-s"), "c": ("a", "2400-short")}
    for name, (other, mode) in others.items():
        foreign = modems[other].transmit(payload(500), mode, sample_rate=RATE)
        tone, click = np.sin(2 * np.pi * 1800 * time), time == 1
        mixed = np.r_[random.normal(size=len(time)), 0 * time, tone, click, foreign]
        assert modems[name].decode(mixed, RATE) == []
        assert modems[name].decode(np.zeros(3), RATE) == []


def test_the_probes_of_a_missed_transmission_are_no_preamble(modems):
    audio = modems["c"].transmit(payload(12_000), "9600-vl", sample_rate=9600)[3000:]
    assert [message.late for message in modems["c"].decode(audio[: 10 * 9600], 9600)] == [True]


def test_a_cut_off_message_has_no_end_and_a_noisy_one_says_so(modems):
    sent = payload(1000)
    audio = modems["c"].transmit(sent, "4800-vs", sample_rate=RATE)
    (message,) = modems["c"].decode(audio[: 9 * RATE // 10], RATE)
    assert (message.payload, message.ended) == (sent[:432], False)

    (message,) = modems["c"].decode(impaired(audio, RATE, 6), RATE)
    found, bits = (np.unpackbits(np.frombuffer(x[:864], np.uint8)) for x in (message.payload, sent))
    expected = np.mean([block.expected_ber for block in message.blocks[:4]])
    assert 0.03 < expected == pytest.approx(np.mean(found != bits), rel=0.4)


@pytest.mark.parametrize("gain", [1e-30, 1e30])
@pytest.mark.parametrize("centre", [0, 1800])
def test_iq_of_any_level_at_either_place(modems, gain, centre):
    audio = hilbert(modems["c"].transmit(b"73", "9600-us", sample_rate=12_000).astype(float))
    iq = gain * audio * np.exp(2j * np.pi * (centre - 1800) / 12_000 * np.arange(len(audio)))
    assert modems["c"].decode(iq, 12_000)[0].payload == b"73"


@pytest.mark.parametrize("left", [0, 2, 4, 23])
def test_an_end_mark_at_a_frames_edge(modems, left):
    sent = payload(8 * 45 - left)
    audio = modems["a"].transmit(sent, "600-short", sample_rate=RATE)
    assert modems["a"].decode(audio, RATE)[0][1:3] == (sent, True)


def test_the_bits_at_a_seam_are_protected_like_the_others(modems, monkeypatch):
    sent = payload(1440 * 2)
    heard = impaired(modems["a"].transmit(sent, "2400-short", sample_rate=RATE), RATE, 12)
    parts, listener = [], modems["a"]._listener
    monkeypatch.setattr(listener, "parts", lambda x, f=listener.parts: parts.extend(f(x)) or parts)
    modems["a"].decode(heard, RATE)
    sizes = np.abs(np.concatenate([part.llr for part in parts]))
    for seam in (11520, 23040):
        assert sizes[seam - 4 : seam + 4].min() > 0.4 * np.median(sizes)


def test_a_mark_counts_only_before_zeros():
    bits = np.random.default_rng(0).integers(2, size=600, dtype=np.uint8)
    bits[100:132], bits[400:432], bits[432:] = MARK, MARK, 0
    bits[[405, 440]] ^= 1
    assert find_mark(bits, MARK, 300) == 400
    assert find_mark(bits[:300], MARK, 300) is None


def test_memory_does_not_grow_with_the_noise(modems):
    def peak(chunks):
        noise = (
            np.random.default_rng(0).normal(size=(20_000, 2)).astype(np.float32).view("c8")[:, 0]
        )
        tracemalloc.start()
        assert not list(modems["c"]._listener.parts(noise + 0 for _ in range(chunks)))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)  # imports and caches
    assert peak(16) < peak(4) + 200_000


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.Modem("mil-110b"), "mil-110a"),
        (lambda: td.Modem("mil-110a:75-short"), "does not support 75-short"),
        (lambda: td.Modem("mil-110c").transmit(b"a"), "needs a mode"),
        (lambda: td.Modem("mil-110c:3200-s").transmit("a"), "bytes"),
        (lambda: td.Modem("mil-110c:3200-s").transmit(b"a", sample_rate=4000), "sample rate"),
        (lambda: td.Modem("mil-110c").decode([0.0, np.nan], 8000), "sample 1 is NaN"),
        (lambda: td.Modem("mil-110c").decode(np.zeros((9, 2)), 8000), "vector"),
        (lambda: td.Modem("mil-110c", td.IVDFE("qpsk")), "make one"),
        (lambda: td.Modem("mil-110c", "iv-le"), "make one"),
        (lambda: td.Modem("mil-110c", iterations=-1), "iterations"),
        (lambda: td.Modem("mil-110c").decode([0.0], 8000, "1800"), "carrier"),
        (lambda: td.Modem(td.Waveform()), "modes"),
        (lambda: td.Modem(Own(modes=("a", "b"))), "told apart"),
        (lambda: td.Modem(Own(symbol_rate=0)), "symbol_rate"),
        (lambda: td.Modem(Own(pilots=7)).transmit(b"a"), "need probes"),
        (lambda: td.Modem(Own(blocks=lambda _: 2)).transmit(b"a"), "same number of bits"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(td.InputError, match=words):
        call()


def test_a_squelch_does_not_end_a_transmission():
    modem, payload = td.Modem("mil-110c:4800-vs"), np.random.default_rng(0).bytes(1500)
    audio = modem.transmit(payload, sample_rate=8000)
    audio[9000:13000] = 0
    (message,) = modem.decode(audio, 8000)
    assert len(message.payload) == len(payload)
    assert message.payload[-500:] == payload[-500:]

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf

import torchdfe as td
from tests.helpers import TAPS, read_rows
from torchdfe.modem.burst import decoding, packets
from torchdfe.modem.burst.sequence import Sequence

MESSAGE = np.random.default_rng(0).bytes(700) + bytes(100)


@pytest.fixture
def sent(cli):
    Path("message").write_bytes(MESSAGE)
    cli("transmit message --out tx.npy")
    return np.load("tx.npy")


def through(samples, taps, esn0_db, delay=0, gain=1):
    rng, taps = np.random.default_rng(1), np.array(taps) / np.linalg.norm(taps)
    clean = np.convolve(np.pad(samples, (delay, 0)), taps)
    return gain * (
        clean + 10 ** (-esn0_db / 20) * rng.normal(size=(len(clean), 2)) @ [1, 1j] / 2**0.5
    )


def payload():
    return Path("runs/decode/payload.bin").read_bytes()


@pytest.mark.parametrize(
    ("name", "length", "gain"),
    [
        ("uwb_hardest.csv", 16, 3e-6j),
        ("backplane_53GBd.csv", 24, 4e4 - 2e4j),
        ("uwb_36_links.npy", 12, -1),
    ],
)
def test_measured_channels_with_unknown_delay_gain_and_phase(name, length, gain, sent, cli, shared):
    channels = np.atleast_2d(td.read_taps(shared / "channels" / name))
    bursts = sent.reshape(-1, 448)
    parts = [
        through(x, channels[i % len(channels)], 16, 37 * i, gain) for i, x in enumerate(bursts)
    ]
    np.concatenate(parts).astype(np.complex64).tofile("rx.cf32")
    assert not cli(f"decode rx.cf32 --channel-length {length} --plot").err
    assert payload() == MESSAGE
    bits, llr = np.load("runs/decode/bits.npy"), np.load("runs/decode/llr.npy")
    assert np.packbits(bits).tobytes() == np.packbits(llr < 0).tobytes() == MESSAGE
    snr = [float(row["esn0_db"]) for row in read_rows("runs/decode/frames.csv")]
    assert np.mean(snr) == pytest.approx(15.5, abs=0.6)
    assert Path("runs/decode/constellation.png").exists()


@pytest.mark.parametrize("suffix", ["sigmf-meta", "cf32", "mat"])
def test_formats_hold_the_same_samples_and_decode(suffix, sent, cli):
    cli(f"transmit message --out tx.{suffix}")
    readers = {
        "sigmf-meta": lambda path: sigmf.fromfile(path).read_samples(),
        "cf32": lambda path: np.fromfile(path, np.complex64),
        "mat": lambda path: scipy.io.loadmat(path)["samples"][:, 0],
    }
    np.testing.assert_array_equal(readers[suffix](f"tx.{suffix}"), sent)
    assert not cli(f"decode tx.{suffix}").err
    assert payload() == MESSAGE


def test_sigmf_with_integer_samples(sent, cli):
    (8000 * through(sent, TAPS, 20, 5)).view(float).astype("<i2").tofile("rx.sigmf-data")
    meta = {
        "global": {"core:datatype": "ci16_le", "core:version": "1.0.0"},
        "captures": [],
        "annotations": [],
    }
    Path("rx.sigmf-meta").write_text(json.dumps(meta))
    cli("decode rx.sigmf-data")
    assert payload() == MESSAGE


def test_raw_bits_with_known_taps(cli):
    Path("bits.txt").write_text("# five bits\n1, 0, 1.000e+00\n11")
    flags = "--raw --preamble 0 --guard 2 --modulation 16qam --code 13,15 --block-size 8"
    cli(f"transmit bits.txt --bits {flags} --out tx.npy")
    np.save("rx.npy", np.convolve(np.pad(np.load("tx.npy"), (3, 0)), [2, -1 + 2j, 0.5]))
    assert not cli(f"decode rx.npy {flags} --channel 2,-1+2j,0.5 --noise-var 0 --offset 3").err
    assert np.load("runs/decode/bits.npy").tolist() == [1, 0, 1, 1, 1] + [0] * 8


@pytest.mark.parametrize("chunk", [97, 448, 1000])
def test_frames_across_chunks(chunk, sent, cli, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK", chunk)
    np.save("rx.npy", through(sent, TAPS, 14, 1234))
    assert not cli("decode rx.npy").err
    assert payload() == MESSAGE


def test_cut_off_missing_and_damaged_frames_are_reported(sent, cli):
    for lost, flags in [(100, ""), (400, ""), (100, "--channel 1 --noise-var 0.01")]:
        np.save("rx.npy", sent[:-lost])
        assert "cut off" in cli(f"decode rx.npy {flags}", 1).err
        assert payload() == MESSAGE[: 19 * 41]
    sent[448 * 2 : 448 * 3], sent[448 * 5 + 200 : 448 * 5 + 400] = 0, 1
    np.save("rx.npy", sent)
    warnings = cli("decode rx.npy", 1).err
    assert "at least 1 frames are missing" in warnings
    assert "1 of 19 frames fail their CRC" in warnings


def test_memory_does_not_grow_with_the_recording(sent, cli, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK", 1 << 14)
    peaks = []
    for copies in (1, 30, 120):
        np.tile(sent, copies).tofile("rx.cf32")
        tracemalloc.start()
        cli("decode rx.cf32 --iterations 0 --channel-length 2")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert payload() == copies * MESSAGE
    assert peaks[2] < 1.3 * peaks[1]


def test_bad_recordings_leave_earlier_results_whole(sent, cli):
    cli("decode tx.npy")
    np.save("noise.npy", through(0 * sent, [1], 0))
    assert "no whole frame" in cli("decode noise.npy", 2).err
    sent[5000] = np.nan
    np.save("nan.npy", sent)
    assert "sample 5,000 is NaN" in cli("decode nan.npy", 2).err
    for text in ("1,,0", "1\n#N/A", "1 0.5"):
        Path("bits.csv").write_text(text)
        assert "is not a bit" in cli("transmit bits.csv --bits --out tx.npy", 2).err
    assert "overwrite" in cli("transmit tx.npy --out tx.npy", 2).err
    assert "no known format" in cli("decode tx.xyz", 2).err
    assert payload() == MESSAGE


def test_the_header_never_changes():
    bits = packets.pack(np.array([1, 0, 1], np.uint8), 2, True, 60)
    assert np.packbits(bits[16:]).tobytes().hex() == "02300003a000"
    assert packets.unpack(bits) == (slice(48, 51), True, 2, True, 256)
    bits[59] ^= 1
    assert not packets.unpack(bits).intact
    # A capacity of 8 bits needs four bits for its count, and leaves 16 for the laps.
    bits = packets.pack(np.array([1, 0, 1], np.uint8), 3 * 256 + 2, True, 60)
    assert np.packbits(bits[16:]).tobytes().hex() == "02500033a000"
    assert packets.unpack(bits) == (slice(48, 51), True, 770, True, 1 << 24)


def test_no_intact_frame_is_an_error_that_leaves_the_files(sent, cli):
    assert "20 of 20 frames fail" in cli("decode tx.npy --interleaver-seed 5", 1).err
    assert len(payload()) == 20 * 41
    assert {row["intact"] for row in read_rows("runs/decode/frames.csv")} == {"False"}


def test_a_loss_always_fails_and_a_repeat_if_strict(sent, cli):
    assert not cli("decode tx.npy --strict").err
    bursts, hit = sent.reshape(-1, 448), sent.copy()
    hit[200:400] = 1
    for samples, cause, status in [
        (hit, "1 of 20 frames fail", 1),
        (sent[:-100], "cut off", 1),
        (np.delete(bursts, 3, 0), "1 frames are missing", 1),
        (np.r_[bursts[:-2], bursts], "1 frames are missing", 1),
        (np.r_[bursts, bursts[2:]], "2 frames are missing", 1),
        (np.insert(bursts, 3, bursts[3], 0), "repeated", 0),
        (np.tile(sent, 2), "2 transmissions", 0),
    ]:
        np.save("rx.npy", samples.ravel())
        assert cause in cli("decode rx.npy", status).err
    assert cause in cli("decode rx.npy --strict --out strict", 1).err
    assert Path("strict/payload.bin").read_bytes() == payload()


def test_missing_and_damaged_frames_keep_their_places(sent, cli):
    bursts = sent.reshape(-1, 448)
    bursts[[5, 7, 8]] = 0
    bursts[6, 200:400] = 1
    np.save("rx.npy", np.delete(bursts, [0, 12], 0).ravel())
    assert "5 frames are missing" in cli("decode rx.npy", 1).err
    rows = read_rows("runs/decode/frames.csv")
    assert [at for at, row in enumerate(rows) if not row["start"]] == [0, 5, 7, 8, 12]
    llr = np.load("runs/decode/llr.npy")
    for at in set(range(20)) - {6}:
        own = slice(41 * at, 41 * at + 41)
        assert payload()[own] == (MESSAGE[own] if rows[at]["start"] else bytes(41))
        assert llr[8 * own.start : 8 * own.stop].any() == bool(rows[at]["start"])


@pytest.mark.parametrize("first", [0, 3, 43])
def test_exactly_256_frames_cut_out_are_missed(first, cli):
    Path("long").write_bytes(MESSAGE[:300])
    flags = "--modulation bpsk --code none --block-size 56 --preamble 0 --guard 0"
    cli(f"transmit long {flags} --out tx.npy")
    flags += " --channel 1 --noise-var 0.01 --iterations 0"
    assert not cli(f"decode tx.npy {flags}").err
    assert payload() == MESSAGE[:300]
    np.save("rx.npy", np.delete(np.load("tx.npy"), slice(56 * first, 56 * (first + 256))))
    assert "at least 256 frames are missing" in cli(f"decode rx.npy {flags}", 1).err
    assert payload() == MESSAGE[:first] + bytes(256) + MESSAGE[first + 256 : 300]


@pytest.mark.parametrize(
    ("slots", "missing"),
    [(range(600), 0), ([*range(9), *range(265, 300)], 256), ([*range(250), *range(260, 300)], 10)],
)
def test_version_1_counts_modulo_256_and_time_shows_its_laps(slots, missing):
    sequence = Sequence(period=448)
    for slot in slots:
        bits = packets.pack(np.ones(8, np.uint8), slot % 256, False, 60)
        sequence.add(packets.unpack(bits), 448 * slot + slot % 3)
    assert (sequence.missing, sequence.restarts) == (missing, 0)

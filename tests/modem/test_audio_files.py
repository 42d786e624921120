"""`transmit` and `decode` with a sample rate."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile
from scipy.signal import hilbert, resample

import torchdfe as td
from tests.helpers import read_rows
from tests.modem.audio import FOX, impaired, mirrored, payload
from torchdfe.io.recordings.recording import open_recording
from torchdfe.runs.folder import lock_folder

SEND = "transmit a.txt --waveform mil-110c:4800-us"


@pytest.fixture
def letter(cli):
    Path("a.txt").write_bytes(FOX)


def decoded(folder="runs/decode"):
    return Path(folder, "payload.bin").read_bytes()


@pytest.mark.parametrize(
    ("out", "written", "read"),
    [
        ("a.wav", "", ""),
        ("a.wav", "--sample-format cf32_le --sample-rate 44100", ""),
        ("a.wav", "--sample-format ru8 --sample-rate 11025", ""),
        ("a.flac", "--sample-rate 8000", ""),
        ("a.sigmf-meta", "--sample-format ri16_be", ""),
        ("a.pcm", "--sample-rate 8000", "--sample-rate 8000"),
        ("a.npy", "--sample-rate 9600", "--sample-rate 9600"),
        ("a.cu8", "--sample-rate 250000 --carrier -60000", "--sample-rate 250000 --carrier -60000"),
        ("a.x", "--sample-format ci16_le", "--sample-format ci16_le --sample-rate 48000"),
    ],
)
def test_formats(cli, letter, out, written, read):
    cli(f"{SEND} --out {out} {written}")
    done = cli(f"decode {out} --waveform mil-110c {read}")
    assert decoded() == FOX
    assert "mil-110c:4800-us" in done.out
    assert not done.err


def test_what_is_written_opens_elsewhere(cli, letter):
    cli(f"{SEND} --out a.wav")
    rate, audio = wavfile.read("a.wav")
    assert (rate, audio.dtype, audio.ndim) == (48000, np.int16, 1)
    assert np.allclose(audio / 2**15, td.Modem("mil-110c:4800-us").transmit(FOX), atol=1e-4)
    cli(f"{SEND} --out a.sigmf-meta --sample-format ci16_le --sample-rate 9600")
    fields = json.loads(Path("a.sigmf-meta").read_text())["global"]
    assert (fields["core:datatype"], fields["core:sample_rate"]) == ("ci16_le", 9600)


def test_odd_and_damaged_sound_files(cli, letter):
    cli(f"{SEND} --out a.wav --sample-rate 8000")
    audio, whole = np.pad(soundfile.read("a.wav")[0], (0, 2000)), Path("a.wav").read_bytes()
    soundfile.write("twice.wav", np.c_[audio, audio], 8000, "PCM_24")
    soundfile.write("right.WAV", np.c_[0 * audio, audio], 8000, "ULAW")
    soundfile.write("many.wav", np.c_[0 * audio, 0 * audio, audio], 8000, "DOUBLE", format="WAVEX")
    Path("unnamed.dat").write_bytes(whole)
    Path("piped.wav").write_bytes(whole[:4] + b"\xff" * 4 + whole[8:40] + b"\xff" * 4 + whole[44:])
    Path("unclosed.wav").write_bytes(
        whole[:4] + b"\x24\0\0\0" + whole[8:40] + bytes(4) + whole[44:]
    )
    Path("cut.wav").write_bytes(whole[:-31])
    for name in (
        "twice.wav",
        "right.WAV",
        "many.wav",
        "unnamed.dat",
        "piped.wav",
        "unclosed.wav",
        "cut.wav",
    ):
        done = cli(f"decode {name} --waveform mil-110c --out {name}.out")
        assert decoded(f"{name}.out") == FOX
    assert "not as long as its header says" in done.err

    soundfile.write("nan.wav", np.r_[audio, np.nan], 8000, "FLOAT")
    soundfile.write("noise.wav", np.random.default_rng(0).uniform(-1, 1, 8000), 8000)
    soundfile.write("slow.wav", audio, 4000)
    for name, data in {"empty": b"", "head": whole[:30], "bare": whole[:44], "text": FOX}.items():
        Path(f"{name}.wav").write_bytes(data)
    faults = dict.fromkeys(("empty", "head", "text"), "damaged, or no sound file")
    faults |= {
        "bare": "no samples",
        "nan": "NaN",
        "noise": "no transmission",
        "slow": "sample rate",
    }
    for name, words in (faults | {"missing": "No such file"}).items():
        assert words in cli(f"decode {name}.wav --waveform mil-110c --out cut.wav.out", 2).err
    assert decoded("cut.wav.out") == FOX


@pytest.mark.parametrize("subtype", ["PCM_U8", "ULAW", "PCM_24", "FLOAT"])
def test_an_unfinished_wav_of_any_depth(tmp_path, subtype):
    path = tmp_path / "a.wav"
    soundfile.write(path, np.random.default_rng(0).uniform(-1, 1, (50, 2)), 8000, subtype)
    expected, whole = soundfile.read(path)[0] @ [1, 1j], path.read_bytes()
    at = whole.find(b"data") + 4
    path.write_bytes(whole[:at] + bytes(4) + whole[at + 4 :])
    assert np.array_equal(np.concatenate(list(open_recording(str(path)).chunks(20))), expected)


def kiwi_wav(columns, sizes):
    """The recorder writes the format, and then a time and a chunk of samples in turn."""
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 2, 12_000, 48_000, 4, 16)
    for second, chunk in enumerate(np.split(columns.astype("<i2"), sizes)):
        body += struct.pack("<4sIBBII4sI", b"kiwi", 10, 3, 0, second, 0, b"data", chunk.nbytes)
        body += chunk.tobytes()
    return b"RIFF" + struct.pack("<I", len(body)) + body


def test_all_chunks_of_a_kiwisdr_file_are_read(cli):
    iq = hilbert(td.Modem("mil-110c:4800-us").transmit(FOX, sample_rate=12_000)) * 2e4
    Path("a.wav").write_bytes(kiwi_wav(np.c_[iq.real, iq.imag], range(512, len(iq), 512)))
    assert not cli("decode a.wav --waveform mil-110c").err
    assert decoded() == FOX

    columns = np.random.default_rng(0).integers(-(2**15), 2**15, (150_000, 2))
    whole = kiwi_wav(columns, [512, 700, 700, *range(1024, 149_000, 512)])
    for data, size in [(whole, 150_000), (whole[:-402], 149_899), (whole + bytes(99), 150_000)]:
        Path("b.wav").write_bytes(data)
        found = np.concatenate(list(open_recording("b.wav").chunks(33_333)))
        assert np.array_equal(found, columns[:size] @ [1, 1j] / 2**15)


def test_the_advice_for_a_damaged_header_works(cli, letter):
    cli(f"{SEND} --out a.wav --sample-rate 8000")
    whole = Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(whole[:12] + bytes(32) + whole[44:])
    assert "name it .raw, and give --sample-format" in cli("decode a.wav", 2).err
    Path("a.wav").rename("a.raw")
    cli("decode a.raw --waveform mil-110c --sample-format ri16_le --sample-rate 8000")
    assert decoded() == FOX


@pytest.mark.parametrize("name", ["a.wav", "a.flac"])
@pytest.mark.parametrize("room", [0, 5000])
def test_a_sound_file_that_cannot_grow_says_why(cli, letter, name, room):
    resource = pytest.importorskip("resource")
    cli(f"{SEND} --out {name}")
    before, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        done = cli(f"{SEND} --out {name}", 2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{name} cannot be written: File too large" in done.err
    assert Path(name).read_bytes() == before
    assert len(list(Path().iterdir())) == 2


@pytest.mark.parametrize("waveform", ["", "--waveform mil-110c:4800-us"])
def test_a_folder_takes_one_decode_at_a_time(cli, letter, waveform):
    cli(f"transmit a.txt {waveform} --out a.wav --sample-rate 8000")
    with lock_folder(Path("runs/decode")):
        assert "another run is writing" in cli(f"decode a.wav {waveform}", 2).err
        assert not Path("runs/decode/payload.bin").exists()
    cli(f"decode a.wav {waveform}")
    assert decoded() == FOX


def test_several_messages_are_reported_and_drawn(cli):
    modem, sent = td.Modem("mil-110c"), [payload(500), payload(300, 1)]
    first, second = (
        modem.transmit(x, f"{r}-vs", sample_rate=8000)
        for x, r in zip(sent, (6400, 3200), strict=True)
    )
    audio = np.r_[first, np.zeros(8000), second[:-2700]]
    soundfile.write("a.wav", impaired(audio, 8000, 25, offset=30, echo_ms=1) / 2, 8000)
    done = cli("decode a.wav --waveform mil-110c --plot", 1)
    assert decoded() == sent[0] + sent[1][:288]
    assert "offset +30.0 Hz" in done.out
    assert "2 messages" in done.err
    assert "no end mark" in done.err
    rows = read_rows("runs/decode/blocks.csv")
    assert [(x["mode"], x["first_byte"]) for x in rows] == [
        *[("6400-vs", "0"), ("6400-vs", "288"), ("3200-vs", "500"), ("3200-vs", "644")]
    ]
    assert np.array_equal(np.load("runs/decode/llr.npy") < 0, np.load("runs/decode/bits.npy"))
    assert all(
        Path(f"runs/decode/{x}.png").stat().st_size > 10_000 for x in ("channel", "constellation")
    )
    cli("decode a.wav --waveform mil-110c --strict", 1)
    assert not Path("runs/decode/channel.png").exists()


def test_another_modems_files(cli, shared):
    flags = "--waveform mil-110a --sample-rate 48000"
    cli(f"decode {shared}/hf/110a_600S.pcm {flags} --sample-format ri16_le --receiver iv-le")
    assert decoded() == FOX
    assert "75-short: unsupported" in cli(f"decode {shared}/hf/110a_75S.pcm {flags}", 2).err


@pytest.mark.parametrize(("offset", "drift", "ppm"), [(0, 0, 0), (75, -3.5, 100), (-75, 3.5, -100)])
def test_our_own_frames_as_audio(cli, offset, drift, ppm):
    Path("a.bin").write_bytes(sent := payload(1500))
    cli("transmit a.bin --out a.wav --sample-rate 8000")
    audio = soundfile.read("a.wav")[0]
    audio = np.pad(audio, (0, -len(audio) % 10_000))
    audio = resample(audio, len(audio) - ppm * len(audio) // 10**6)
    soundfile.write(
        "b.wav", impaired(audio, 8000, 20, offset=offset, drift=drift, echo_ms=1) / 2, 8000
    )
    cli("decode b.wav --strict")
    assert decoded() == sent


@pytest.mark.parametrize(
    ("is_mirrored", "offset", "flags"), [(True, 30, ""), (False, -290, ""), (True, 170, "--raw")]
)
def test_our_own_frames_mirrored_or_mistuned(cli, is_mirrored, offset, flags):
    Path("a.bin").write_bytes(sent := payload(400))
    cli(f"transmit a.bin --out a.wav --sample-rate 8000 {flags}")
    audio = soundfile.read("a.wav")[0]
    audio = mirrored(audio, 8000) if is_mirrored else audio
    soundfile.write("b.wav", impaired(audio, 8000, 20, offset=offset, echo_ms=1) / 2, 8000)
    assert ("mirrored" in cli(f"decode b.wav --strict {flags}").err) == is_mirrored
    assert decoded()[:400] == sent


@pytest.mark.parametrize("waveform", ["", "--waveform mil-110a:2400-short"])
@pytest.mark.parametrize("carrier", [0, 1800])
def test_i_and_q_swapped(cli, letter, waveform, carrier):
    cli(f"transmit a.txt {waveform} --out a.wav --sample-format cf32_le --carrier {carrier}")
    soundfile.write("b.wav", soundfile.read("a.wav")[0][:, ::-1], 48000)
    assert "I and Q are swapped" in cli(f"decode b.wav {waveform} --strict").err
    assert decoded() == FOX


def test_a_gap_and_a_late_entry_are_named_and_fail_strict(cli):
    sent = payload(4000)
    audio = td.Modem("mil-110c:4800-vs").transmit(sent, sample_rate=8000)
    soundfile.write("a.wav", np.r_[audio[5000:24_000], audio[29_200:]], 8000)
    done = cli("decode a.wav --waveform mil-110c --plot --strict", 1)
    assert "joined late" in done.err
    assert "a gap at 2.4 s (slip of +650 ms); bytes 1296 to 1727 are zeros" in done.err
    assert decoded() == sent[432:1728] + bytes(432) + sent[2160:]
    rows = read_rows("runs/decode/blocks.csv")
    assert {x["first_byte"]: x["gap"] for x in rows if x["gap"]} == {
        "0": "late entry",
        "1296": "slip of +650 ms",
        "1512": "slip of +650 ms",
    }


@pytest.mark.parametrize(("size", "blocks"), [(216, 1), (217, 2), (24 * 216, 24)])
def test_without_the_end_mark_a_full_block_needs_no_other(cli, size, blocks):
    Path("a.bin").write_bytes(sent := payload(size))
    flags = "--waveform mil-110c:4800-vs --no-end-mark"
    assert f"in {blocks} blocks" in cli(f"transmit a.bin {flags} --out a.wav").out
    assert soundfile.info("a.wav").frames == 20 * (16 + 287 + blocks * 3 * 287)
    assert not cli(f"decode a.wav {flags} --strict").err
    assert decoded() == sent.ljust(216 * blocks, b"\0")


def test_a_sigmf_rate_that_was_not_used_is_named(cli, letter):
    cli("transmit a.txt --out a.sigmf-meta --sample-rate 9600")
    assert "--sample-rate 9600" in cli("decode a.sigmf-meta --iterations 0", 1).err


@pytest.mark.parametrize(("offset", "size"), [(5e-4, 600), (-0.03, 600), (4e-3, 20)])
def test_one_sample_a_symbol_with_an_offset_and_as_integers(cli, offset, size):
    Path("a.bin").write_bytes(sent := payload(size))
    cli("transmit a.bin --out a.npy")
    heard = np.convolve(np.pad(np.load("a.npy"), 50), [0.8, 0.4j, -0.3])
    heard = heard * np.exp(2j * np.pi * offset * np.arange(len(heard)))
    noise = np.random.default_rng(0).normal(scale=0.07, size=(len(heard), 2))
    (8000 * (np.c_[heard.real, heard.imag] + noise)).astype("<i2").tofile("b.iq")
    cli("decode b.iq --sample-format ci16_le --strict")
    assert decoded() == sent


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("transmit a.txt --waveform mil-110a --out a.wav", "needs a mode"),
        (f"{SEND} --out a.wav --modulation qpsk", "--modulation does not apply"),
        (f"{SEND} --out a.wav --sample-format ri64_le", "cannot hold"),
        (f"{SEND} --out a.wav --sample-format s16", "SigMF's"),
        (f"{SEND} --out a.wav --carrier 0", "--carrier of at least"),
        (f"{SEND} --out a.npy --sample-format ci16_le", "cf32_le or rf32_le"),
        ("transmit a.txt --out a.wav --no-end-mark", "needs a --waveform"),
        ("transmit a.txt --out a.pcm", "need a --sample-rate"),
        ("decode a.txt --sample-format ri16_le --waveform mil-110a", "give --sample-rate"),
        ("decode a.wav --waveform mil-110a --offset 3", "--offset does not apply"),
    ],
)
def test_bad_flags(cli, letter, line, words):
    assert words in cli(line, 2).err
    assert [path.name for path in Path().iterdir()] == ["a.txt"]

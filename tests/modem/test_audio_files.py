"""`transmit` and `decode` with a sample rate."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile
from scipy.signal import resample

import torchdfe as td
from tests.helpers import read_rows
from tests.modem.audio import FOX, impaired, payload
from torchdfe.modem.files.recordings import open_recording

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


def test_several_messages_are_reported_and_drawn(cli):
    modem, sent = td.Modem("mil-110c"), [payload(500), payload(300, 1)]
    first, second = (
        modem.transmit(x, f"{r}-vs", sample_rate=8000)
        for x, r in zip(sent, (6400, 3200), strict=True)
    )
    audio = np.r_[first, np.zeros(8000), second[:-2700]]
    soundfile.write("a.wav", impaired(audio, 8000, 25, offset=30, echo_ms=1) / 2, 8000)
    done = cli("decode a.wav --waveform mil-110c --plot")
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
        ("transmit a.txt --out a.pcm", "need a --sample-rate"),
        ("decode a.txt --sample-format ri16_le --waveform mil-110a", "give --sample-rate"),
        ("decode a.wav --waveform mil-110a --offset 3", "--offset does not apply"),
    ],
)
def test_bad_flags(cli, letter, line, words):
    assert words in cli(line, 2).err
    assert [path.name for path in Path().iterdir()] == ["a.txt"]

import hashlib
import json
import tarfile

import numpy as np
import pytest
import scipy.io
import sigmf
import soundfile

import torchdfe as td
from torchdfe.io.recordings.recording import open_recording

IQ = np.random.default_rng(0).integers(-100, 100, (50, 2))
SAMPLES = IQ @ [1, 1j]


def read(path):
    return np.concatenate(list(open_recording(str(path)).chunks(16)))


def save_sigmf(stem, data, captures=(), **fields):
    fields = {"datatype": "cf32_le", "sha512": hashlib.sha512(data).hexdigest(), **fields}
    meta = {
        "global": {f"core:{key}": x for key, x in {"version": "1.2.0", **fields}.items()},
        "captures": [{"core:sample_start": at, "core:header_bytes": n} for at, n in captures],
        "annotations": [],
    }
    stem.with_name(fields.get("dataset", f"{stem.name}.sigmf-data")).write_bytes(data)
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return stem.with_suffix(".sigmf-meta")


@pytest.mark.parametrize(
    ("datatype", "dtype"),
    [("cf32_be", ">f4"), ("cf64_le", "<f8"), ("ci16_le", "<i2"), ("cu8", "u1"), ("ru16_be", ">u2")],
)
def test_sigmf_types_read_as_the_library_reads_them(datatype, dtype, tmp_path):
    path = save_sigmf(tmp_path / "a", (IQ + 100).astype(dtype).tobytes(), datatype=datatype)
    assert np.array_equal(read(path), sigmf.fromfile(path).read_samples())


@pytest.mark.parametrize("origin", [0, 1000])
def test_sigmf_headers_of_every_capture_are_skipped(origin, tmp_path):
    a, b, c = (part.astype("<c8").tobytes() for part in np.split(SAMPLES, [20, 21]))
    captures = [(origin + at, size) for at, size in [(0, 3), (5, 0), (20, 16), (21, 1)]]
    data = b"abc" + a + b"\xff" * 16 + b + b"x" + c + b"the end!!"
    path = save_sigmf(
        tmp_path / "a", data, captures, dataset="a.dat", trailing_bytes=9, offset=origin
    )
    assert np.array_equal(read(path), SAMPLES)


def test_sigmf_archives_and_checksums(tmp_path):
    def archive():
        with tarfile.open(tmp_path / "all.sigmf", "w") as tar:
            for path in sorted(tmp_path.glob("*.sigmf-*")):
                tar.add(path, f"{path.stem}/{path.name}")
        return tmp_path / "all.sigmf"

    save_sigmf(tmp_path / "a", SAMPLES[:30].astype("<c8").tobytes())
    second = save_sigmf(tmp_path / "b", SAMPLES[30:].tobytes(), datatype="cf64_le")
    assert np.array_equal(read(archive()), SAMPLES)
    assert np.array_equal(read(f"{archive()}:b"), SAMPLES[30:])
    with pytest.raises(td.InputError, match="no recording c; it holds a, b"):
        read(f"{archive()}:c")
    second.with_suffix(".sigmf-data").write_bytes(SAMPLES[:20].tobytes())
    for path in (second, archive()):
        with pytest.raises(td.InputError, match="samples of b do not match its core:sha512"):
            read(path)


def test_two_real_columns_are_i_and_q(tmp_path):
    np.save(tmp_path / "rows.npy", IQ.astype(">i2"))
    np.save(tmp_path / "columns.npy", np.asfortranarray(IQ, float))
    np.save(tmp_path / "unsigned.npy", (IQ + 128).astype(np.uint8))
    scipy.io.savemat(tmp_path / "a.mat", {"fs": 8000, "capture": {"iq": IQ}})
    for name in ("rows.npy", "columns.npy", "unsigned.npy", "a.mat"):
        assert np.array_equal(read(tmp_path / name), SAMPLES)


@pytest.mark.parametrize(
    ("dtype", "zero", "size"),
    [("<i2", 0, 30), ("<i2", 0, 5000), ("i1", 0, 30), ("u1", 127.5, 10), ("<f8", 0, 1)],
)
def test_other_numbers_read_as_raw_complex64_are_named(dtype, zero, size, tmp_path):
    np.random.default_rng(0).normal(zero, size, 4000).astype(dtype).tofile(tmp_path / "a.iq")
    with pytest.raises(td.InputError, match=r"integer I/Q.*--sample-format"):
        list(open_recording(str(tmp_path / "a.iq")).chunks(1000))


def test_true_complex64_is_not_taken_for_integers(tmp_path):
    samples = (SAMPLES * 0.1 ** np.arange(50)).astype("<c8")
    samples.tofile(tmp_path / "a.iq")
    assert np.array_equal(read(tmp_path / "a.iq"), samples)
    np.append(SAMPLES, np.nan).astype("<c8").tofile(tmp_path / "a.iq")
    with pytest.raises(td.InputError, match="sample 50 is NaN"):
        read(tmp_path / "a.iq")


@pytest.mark.parametrize("stated", [0, 1000, 7990])
@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        ("WAV", "PCM_16"),
        ("WAV", "FLOAT"),
        ("WAVEX", "PCM_24"),
        ("RF64", "PCM_16"),
        ("AIFF", "PCM_16"),
    ],
)
def test_a_sound_file_is_read_past_a_stale_length(kind, subtype, stated, tmp_path):
    path, audio = tmp_path / "a.wav", np.random.default_rng(0).uniform(-1, 1, 8000)
    soundfile.write(path, audio, 8000, subtype, format=kind)
    whole = path.read_bytes()
    soundfile.write(path, audio[:stated], 8000, subtype, format=kind)
    start = path.read_bytes()
    path.write_bytes(start + whole[len(start) :])
    found = open_recording(str(path))
    np.testing.assert_allclose(found.read(0, found.size), audio, atol=1e-4)


@pytest.mark.parametrize("tail", [b"LIST\x14\0\0\0INFO" + bytes(16), b"ID3\4" + bytes(99)])
def test_chunks_and_tags_behind_the_samples_are_no_samples(tail, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.zeros(1001), 8000, "PCM_U8")
    path.write_bytes(path.read_bytes() + tail)
    assert open_recording(str(path)).size == 1001


def test_every_piece_of_an_ogg_file_is_in_its_place(tmp_path):
    soundfile.write(
        path := tmp_path / "a.ogg", np.random.default_rng(0).uniform(-0.5, 0.5, 60_000), 8000
    )
    whole, found = soundfile.read(path)[0], open_recording(str(path))
    for start in range(59_900, 0, -2500):
        np.testing.assert_allclose(found.read(start, 100), whole[start : start + 100], atol=1e-6)

import pytest

import torchdfe as td
from torchdfe.build.channels import build_link
from torchdfe.cli.flags import parse
from torchdfe.settings.entries import parse_entry
from torchdfe.settings.eval import EvalSettings
from torchdfe.settings.values import sweep


def settings_of(flags="", yaml=None, folder=None):
    if yaml is not None:
        (folder / "c.yaml").write_text(yaml, encoding="utf-8-sig")
        flags += f" --config {folder / 'c.yaml'}"
    return parse(EvalSettings, "eval", "", flags.split())


def test_yaml_means_what_the_user_meant(tmp_path):
    yaml = (
        "max-blocks: 1e5\nrate: 1/2\nesn0: 12:18:1\ncode: 133,171\nbeta: [0.1, 2e-1]\nseed: 010\n"
    )
    found = settings_of("", yaml + "modulation: 16-QAM\nchannel: Proakis_C\npuncture:\n", tmp_path)
    assert (found.max_blocks, found.seed, found.beta) == (100_000, 10, (0.1, 0.2))
    assert found.esn0 == tuple(range(12, 19))
    link = build_link(found)
    assert link.frame.code.generators == (0o133, 0o171)
    assert (link.frame.constellation.name, link.channel.name) == ("16qam", "proakis-c")


def test_flags_override_the_file_and_settings_survive_saving(tmp_path):
    yaml = "esn0: [1, 2]\nseed: 4\npuncture: [[1, 1], [0, 1]]\ncode: [7, 5]\nchannel: [1, -0.5j]"
    found = settings_of("--ebn0 -2:-1:0.5 --seed 5 --early-stop", yaml, tmp_path)
    assert (found.esn0, found.ebn0, found.seed) == (None, (-2, -1.5, -1), 5)
    assert build_link(found).frame.info_bits == 510
    assert build_link(found).channel.taps[0, 1].item() == pytest.approx(-(0.2**0.5) * 1j)
    found.save(tmp_path / "saved.yaml")
    assert settings_of(f"--config {tmp_path / 'saved.yaml'}") == found


def test_a_sweep_includes_its_stop_without_rounding_errors():
    assert sweep("0:0.3:0.1") == (0, 0.1, 0.2, 0.3)
    assert sweep("3:1:-1") == sweep("1:3") == (1, 2, 3)


@pytest.mark.parametrize(
    "receiver",
    [
        "iv-le, iv-dfe-ep:beta=0.1,0.3:early-stop",
        "[iv-le, iv-dfe-ep:beta=0.1,0.3:early_stop=yes]",
        "\n- IV_LE\n- iv-dfe-ep: {beta: [0.1, 0.3], early-stop: true}",
        "\n- name: iv-le\n- name: iv-dfe-ep\n  beta: 0.1,0.3\n  early_stop: on",
        "\n  iv-le:\n  iv-dfe-ep: beta=0.1,0.3:early-stop",
    ],
)
def test_entries_in_yaml(receiver, tmp_path):
    found = settings_of("--esn0 1", f"receiver: {receiver}", tmp_path)
    assert [parse_entry(entry)[1:] for entry in found.receiver] == [
        ("iv-le", {}),
        ("iv-dfe-ep", {"beta": (0.1, 0.3), "early_stop": True}),
    ]
    found.save(tmp_path / "saved.yaml")
    assert settings_of(f"--config {tmp_path / 'saved.yaml'}") == found


@pytest.mark.parametrize("path", ["C:\\my runs\\a.safetensors", "/a,b/c=d", "C:/x"])
def test_an_entry_may_name_any_path(path):
    given = {"esn0": 1, "receiver": f"iv-dfe-ep:calibration={path}:iterations=1,map"}
    first, second = EvalSettings.parse(given).receiver
    assert (parse_entry(first).own, second) == ({"calibration": path, "iterations": 1}, "map")


def test_files_may_lie_beside_the_config(tmp_path):
    for name in ("h.mat", "c.safetensors"):
        (tmp_path / name).touch()
    yaml = "channel: h.mat:pulse\nreceiver: iv-dfe-ep:calibration=c.safetensors"
    found = settings_of("--esn0 1", yaml, tmp_path)
    assert found.channel == f"{tmp_path / 'h.mat'}:pulse"
    assert found.receiver == (f"iv-dfe-ep:calibration={tmp_path / 'c.safetensors'}",)


@pytest.mark.parametrize(
    ("yaml", "message"),
    [
        ("modulaton: qpsk", "Did you mean 'modulation'"),
        ("seed: 1\nseed: 2", "line 2: seed is given twice"),
        ("esn0: [1\nseed: 2", "line 2.*not YAML"),
        ("esn0: 1\ncode:", "code has no value"),
        ("- 1", "key: value"),
        ("version: 4", "format version 4"),
        ("a: &x [1]\nb: *x", "aliases"),
        ("esn0: 0:100:1e-9", "past the limit of 1,000"),
        ("esn0: 10:1:20", "start:stop:step"),
        ("esn0: 1:2:0", "never reaches"),
        ("esn0: nan", "finite number"),
        ("esn0: 1\nblock_size: 2.5", "--block-size: expected a whole number"),
        ("esn0: {a: 1}", "mapping"),
        ("esn0: 1\nebn0: 1", "either"),
    ],
)
def test_bad_yaml(yaml, message, tmp_path):
    with pytest.raises(td.InputError, match=message):
        settings_of("", yaml, tmp_path)


@pytest.mark.parametrize(
    ("key", "spelled", "large"), [("max_blocks", "10.000", 10_000), ("symbol_rate", "2.400", 2400)]
)
def test_a_point_that_may_group_thousands_is_refused(key, spelled, large):
    with pytest.raises(td.InputError, match=f"may be {float(spelled):g} or {large}"):
        EvalSettings.parse({"esn0": "1", key: spelled})
    plain = {"esn0": "10.000", "max_blocks": "10.0", "symbol_rate": "53.125", "llr_scale": "1.000"}
    assert EvalSettings.parse(plain).max_blocks == 10

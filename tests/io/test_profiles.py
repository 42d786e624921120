"""What could be misread as a profile, or as taps, gets a message."""

import logging

import numpy as np
import pytest

import torchdfe as td
from torchdfe.build.channels import build_any_channel
from torchdfe.io.profiles import read_profile
from torchdfe.settings.groups import LinkSettings


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdfe"), "propagate", True)

    def save(text):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return str(tmp_path / "p.csv")

    return save


@pytest.mark.parametrize(
    "name",
    [
        "gain_db",
        "Avg. Power (dB)",
        "Average path gain [dB]",
        "relative_level_db",
        "power_dBm",
        "dB",
    ],
)
def test_names_of_a_power_in_db(name, saved, caplog):
    profile = read_profile(saved(f"Tap no,Relative delay (ms),{name}\n1,0,0\n2,2,-6"))
    np.testing.assert_allclose([profile.delays, profile.powers_db], [[0, 2e-3], [0, -6]])
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_ms,attenuation_db\n0,0\n2,6", "'attenuation' in the column.*power_db of -6"),
        ("delay_ms,loss_db\n0,0\n2,6", "'loss' in the column"),
        ("Delay (ms);Path loss (dB)\n0;0\n2;6", "'loss' in the column"),
        ("delay,loss\nms,dB\n0,0\n2,6", "dB"),
        ("delay_ms,Dämpfung (dB)\n0,0\n2,6", "'dämpfung' in the column"),
        ("delay_ms,power_backoff\n0,1\n2,4", "'backoff' in the column"),
        ("delay_spread_ms,power_db\n0,0\n2,-6", "'spread' in the column"),
        ("delay_km,power_db\n0,0\n2,-6", "'km' in the column"),
        ("delay_ms,power_db,path_loss\n0,0,1\n2,-6,2", "'loss' in the column"),
        ("delay_ms,power_db,tap\n0,0,0.7\n2,-6,0.2", "'tap' has no clear meaning"),
        ("delay,attenuation\n0,0\n1,6", "magnitudes"),
        ("delay_ms,gain\n0,1\n2,0.5", "may be that of paths"),
        ("delay_ms,gain\n0,1\n1,0.5\n2,0.3\n3,0.1", "may be that of paths"),
        ("delay,gain\nms,-\n0,1\n1,0.5", "may be that of paths"),
        ("delay,amplitude\n0,1\n0.5,0.5", "may be that of paths"),
        ("tau_us,re,im\n0,1,0\n5,0,0.5", "may be that of paths"),
        ("path,delay_us,power_db\n1,0,\n2,0.5,\n3,2,", "has 2 values.*3 columns"),
        ("path,delay_us,power_db\n1,0\n2,0.5\n3,2", "has 2 values.*3 columns"),
        ("path delay_us power_db\n1 0\n2 0.5\n3 2", "has 2 values.*3 columns"),
        ("path,delay_us,gain\n1,0,\n2,0.5,\n3,2,", "missing|has 2 values"),
        ("delay_us,power_db\n0,\n0.5,\n2,", "2 columns"),
        ("path,delay_us,power_db\n1,,0\n2,,-3\n3,,-6", "columns"),
        ("Power delay profile\n\n0 0\n2.5 -6\n4 -9", "a profile has the columns"),
    ],
)
def test_refusals(text, message, saved):
    with pytest.raises(td.InputError, match=message):
        build_any_channel(LinkSettings(channel=saved(text)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_us,power_db,spectrum\n0,0,Rice\n2,-6,Classic", "left out the column 'spectrum'"),
        ("delay_us,power_db,rician_k\n0,0,\n2,-6,", "left out the column 'rician_k'"),
        ("re,im,scale\n1,0,0.5\n0,1,0.25", "left out the column 'scale'"),
        ("delay_ns,re,im\n0,1,0\n5,0,1\n10,1,0\n15,0,1", "one symbol apart"),
        ("time_ms,gain\n0,1\n2,0.5", "one symbol apart"),
        ("delay,Leistung\n0,1\n1,0.5", "'Leistung' is read as linear taps"),
    ],
)
def test_warnings(text, message, saved, caplog):
    build_any_channel(LinkSettings(channel=saved(text)))
    assert caplog.text.count(message) == 1

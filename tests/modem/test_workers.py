import threading
from functools import partial

import pytest
import torch

import torchdfe as td
from tests.modem.audio import payload
from torchdfe.modem.serial_tone import demodulator
from torchdfe.modem.workers import in_order
from torchdfe.ops.backend import backend_for


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_calls_overlap_in_the_callers_backend_and_come_back_in_order(two_threads):
    both = threading.Barrier(2, timeout=60)

    def call(index):
        both.wait()
        return index, torch.get_num_threads(), backend_for(torch.device("cpu"))

    with td.use_backend("torch"):
        found = list(in_order(partial(call, index) for index in range(6)))
    assert found == [(index, 1, "torch") for index in range(6)]
    assert torch.get_num_threads() == 2


def test_a_message_of_several_batches(two_threads, monkeypatch):
    monkeypatch.setattr(demodulator, "_BATCH_SYMBOLS", 1)
    modem, sent = td.Modem("mil-110a:2400-short"), payload(5000)
    assert modem.decode(modem.transmit(sent, sample_rate=8000), 8000)[0].payload == sent
    assert not [x for x in threading.enumerate() if x.name.startswith("torchdfe-batch")]

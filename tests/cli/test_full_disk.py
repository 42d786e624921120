import errno
import itertools
import os
import threading

import pytest
from tensorboard.summary.writer.record_writer import RecordWriter

from torchdfe.atomic import atomic_path

LINK = "--modulation qpsk --block-size 16 --iterations 1 --esn0 6 --batch-size 4 --device cpu"
TRAIN = f"train {LINK} --model beta --steps 2 --validation-blocks 4"


def full():
    return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("line", "room"), [(TRAIN, 0), (TRAIN, 5), (f"eval {LINK} --max-blocks 4", 4)]
)
def test_a_disk_that_fills_under_tensorboard_gives_one_message(line, room, cli, monkeypatch):
    write, written, tracebacks = RecordWriter.write, itertools.count(), []

    def write_while_there_is_room(self, data):
        if next(written) >= room:
            raise full()
        write(self, data)

    monkeypatch.setattr(RecordWriter, "write", write_while_there_is_room)
    monkeypatch.setattr(threading, "excepthook", tracebacks.append)
    assert cli(line, status=2).err == f"torchdfe: error: {full().strerror}\n"
    assert not tracebacks


def test_a_file_that_does_not_fit_is_named_and_the_old_one_stays(tmp_path):
    (path := tmp_path / "results.csv").write_text("old")
    with pytest.raises(OSError, match=r"results\.csv"), atomic_path(path):
        raise full()
    assert path.read_text() == "old"

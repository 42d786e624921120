import runpy

import numpy as np
import pytest
import torch

from examples import direct_detection
from tests.helpers import read_rows


@pytest.mark.parametrize("name", direct_detection.TASKS)
def test_the_example_simulates_the_task_and_quotes_its_figures(name, shared):
    task, rng = direct_detection.TASKS[name], np.random.default_rng(0)
    reference = runpy.run_path(shared / "tools/imdd.py")["capture"]
    levels, expected = reference(name.lower(), 500, np.random.default_rng(0))
    rng.integers(0, 4, 500)
    noise = torch.tensor(0.1 * rng.standard_normal(1500))
    found = direct_detection.photocurrent(task, torch.tensor(levels), noise)
    np.testing.assert_allclose(found, expected, atol=1e-6)

    rows = [x for x in read_rows(shared / "reference/imdd_records.csv") if "SNN" in x["receiver"]]
    for title, rates in [(name, task.baseline), (f"{name} parameters, own simulator", task.kit)]:
        known = {round(float(x["noise_power_db"])): x["ber"] for x in rows if x["task"] == title}
        assert list(rates) == [float(known[power]) for power in direct_detection.NOISE_DB]


@pytest.mark.thorough
def test_the_example_learns():
    for axis in direct_detection.draw(40_000, 100, [-20]).axes:
        linear, learned = (line.get_ydata()[0] for line in axis.lines[:2])
        assert learned < linear / 2

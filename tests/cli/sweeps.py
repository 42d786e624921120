"""What the tests of stored sweeps share."""

from pathlib import Path

from tests.helpers import read_rows

SMALL = "eval --block-size 32 --iterations 1 --batch-size 32 --device cpu"


def counts(folder):
    return [{**row, "seconds": None} for row in read_rows(Path(folder, "results.csv"))]

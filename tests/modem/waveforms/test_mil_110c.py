"""No other modem's signal is at hand, so these read the standard's own tables."""

import re

import numpy as np
import pytest

from torchdfe.modem.serial_tone.layout import ModeLayout
from torchdfe.modem.waveforms.mil_110c import Mil110C, points

RATES, LENGTHS = (
    (3200, 4800, 6400, 8000, 9600),
    {"us": 1, "vs": 3, "s": 9, "m": 18, "l": 36, "vl": 72},
)


@pytest.fixture(scope="module")
def table(shared):
    text = (shared / "hf/MIL-STD-188-110C_chg1.txt").read_text(encoding="utf-8")
    return lambda number: re.split(r"\nTABLE |=====PAGE", text.split(f"\nTABLE C- {number}. ")[1])[
        0
    ]


def rows(text):
    return {int(x[0]): x[1].split() for x in re.findall(r"^(\d{4}) (.*)", text, re.MULTILINE)}


def numbers(symbols):
    return (np.rint(np.angle(symbols) * 4 / np.pi).astype(int) % 8).tolist()


@pytest.mark.parametrize(("rate", "number"), [(6400, "V"), (8000, "VI"), (9600, "VII")])
def test_the_points_are_the_tables(table, rate, number):
    found = re.findall(r"(\d+) (-?\d\.\d+) (-?\d\.\d+)", table(number))
    listed = {int(label): complex(float(i), float(q)) for label, i, q in found}
    assert dict(enumerate(points(rate).tolist())) == listed


@pytest.mark.parametrize("rate", RATES)
def test_preambles_probes_and_sizes_are_the_tables(table, rate):
    sync = [int(x) for x in re.findall(r"\d", table("VIII").split("(")[0])]
    barker = np.array([0, 4, 0, 4, 0, 0, 4, 4, 0, 0, 0, 0, 0])
    minus = [(x + 4) % 8 for x in sync[184:215]]
    for column, (name, probes) in enumerate(LENGTHS.items()):
        mode, waveform = f"{rate}-{name}", Mil110C()
        phases = [(barker + int(d)) % 8 for d in rows(table("IX"))[rate][column].split(",")]
        assert numbers(waveform.preamble(mode)) == [*sync, *np.concatenate(phases), 6, *minus]

        frame = waveform.frame(mode, 72 // probes)
        own = "".join(rows(table("XII"))[rate][6 * column : 6 * column + 6])
        signs = "".join(f"-------+{own}{group}+" for group in ("++-", "+-+", "+--", "-++"))
        known = frame.pilots.known.value().numpy().reshape(72, 287)[:, 256:]
        assert numbers(known) == [minus if sign == "-" else sync[184:215] for sign in signs]

        bits, size, step = (
            int(rows(table(x))[rate][column].replace(",", "")) for x in ("XIV", "XV", "XVI")
        )
        assert (frame.info_bits, frame.block_bits) == (72 // probes * bits, 72 // probes * size)
        assert frame.codeword_index[np.arange(size) * step % size].tolist() == list(range(size))


def test_the_interleavers_worked_example():
    places = Mil110C().frame("3200-us", 1).block_index
    assert places[:8].tolist() == [0, 97, 194, 291, 388, 485, 70, 167]


def by_the_text(bits, rate, step):
    """Sections C.5.3.2 to C.5.3.3 and C.5.1.3, a bit at a time."""
    register, coded = list(bits[5::-1]), []
    for bit in [*bits[6:], *bits[:6]]:
        register = [bit, *register[:6]]  # x⁶ first
        coded += [sum(register[6 - x] for x in t) % 2 for t in ((6, 4, 3, 1, 0), (6, 5, 4, 3, 0))]
    kept = [bit for n, bit in enumerate(coded) if "111001"[n % 6] == "1"]
    array = {n * step % len(kept): bit for n, bit in enumerate(kept)}
    width, cells, symbols = rate // 1600, [0] * 8 + [1], []
    for k in range(256):
        label = int("".join(str(array[k * width + i]) for i in range(width)), 2)
        word = int("".join(map(str, cells[-max(width, 3) :])), 2)
        if width <= 3:
            number = [[0, 2, 6, 4], [1, 0, 2, 3, 6, 7, 5, 4]][width - 2][label] + word
            symbols.append(np.exp(0.25j * np.pi * number))
        else:
            symbols.append(points(rate)[label ^ word])
        for _ in range(max(width, 3)):
            cells = [cells[4] ^ cells[8], *cells[:8]]
    return np.array(symbols)


@pytest.mark.parametrize(("rate", "step"), [*zip(RATES, (97, 145, 189, 201, 229), strict=True)])
def test_a_transmission_follows_the_text(rate, step):
    layout = ModeLayout(Mil110C(), f"{rate}-us")
    bits = np.random.default_rng(rate).integers(2, size=(73, layout.block_bits), dtype=np.uint8)
    sent = np.concatenate(list(layout.symbols([bits.ravel()])))
    sent = sent / abs(sent[0])
    assert len(sent) == 287 + 74 * 287 + 72
    assert np.allclose(sent[73 * 287 - 31 :][:103], sent[184:287], atol=1e-5)
    mark = np.zeros(layout.block_bits, int)
    mark[:32] = [int(x) for x in f"{0x4B65A5B2:032b}"]
    for start, block in [(2 * 287, bits[1]), (73 * 287 + 72, bits[72]), (74 * 287 + 72, mark)]:
        assert np.allclose(sent[start:][:256], by_the_text(block.tolist(), rate, step), atol=1e-5)

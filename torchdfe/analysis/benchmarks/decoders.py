"""The BCJR away from the standard case: large LLRs, max-log, and long words."""

from collections.abc import Iterator
from functools import partial

from torchdfe.analysis.benchmarks.case import Case
from torchdfe.analysis.benchmarks.memory import can_measure, peak_memory
from torchdfe.analysis.benchmarks.timing import Measurement
from torchdfe.analysis.benchmarks.workloads import LONG_WORD, long_word, short_words

_SHORT_WORDS = 216  # of 384 bits each, as in the standard case


def measure(case: Case) -> Iterator[Measurement]:
    size = case.size
    yield from case.against_first(
        f"BCJR, recursive 13,15, {case.batch_size * (3 * case.block_size // 2):,} bits",
        {
            "exact at 3 dB": short_words(size),
            "exact at 20 dB": short_words(size, ebn0_db=20.0),
            "max-log": short_words(size, max_log=True),
        },
    )
    work = f"BCJR, 133,171, {LONG_WORD * case.block_size // 256:,} bits"
    yield from case.against_first(
        work,
        {
            f"{_SHORT_WORDS} words": long_word(size, words=_SHORT_WORDS),
            "one word": long_word(size),
            "one tail-biting word": long_word(size, termination="tail-biting"),
            "one word of 10× the bits": long_word(size, times=10),
        },
    )
    if can_measure(case):
        one, many = (
            peak_memory(case, partial(long_word, words=words), case.fused)
            for words in (1, _SHORT_WORDS)
        )
        yield Measurement(f"{work}: memory", "one word", f"{_SHORT_WORDS} words", one, many, "MiB")

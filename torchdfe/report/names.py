"""Names of curves, as a legend in a paper would have them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdfe.errors import InputError
from torchdfe.settings.entries import parse_entry
from torchdfe.settings.receivers import EQUALIZERS
from torchdfe.settings.values import text

_OPTIONS = {
    "beta": "β = {}",
    "llr_scale": "LLRs × {}",
    "self_iterations": "{} self-iterations",
    "survivors": "{} survivors",
    "rounds": "{} rounds",
    "predictor": "{}-wise prediction",
    "check_rule": "{}",
    "calibration": "calibrated ({})",
    "canceller": "canceller ({})",
}


def readable(label: str) -> str:
    """Spell out an entry of `--receiver`, after any run's name. Other labels stay as they are.

    >>> readable("iv-dfe-ep:calibration=runs/mine:early-stop")
    'IV DFE EP, calibrated (mine), early stop'
    """
    run, colon, typed = label.rpartition(": ")
    if typed.partition(":")[0] not in EQUALIZERS:
        return label
    try:
        entry = parse_entry(typed)
    except InputError:
        return label
    words = [_option(key, value) for key, value in entry.own.items()]
    return run + colon + ", ".join([EQUALIZERS[entry.name].title, *words])


def _option(key: str, value: Any) -> str:
    spelled = key.replace("_", " ")
    if value is None or isinstance(value, bool):
        return spelled if value else f"no {spelled}"
    if key in ("calibration", "canceller"):
        path = Path(value)
        value = (path.parent.name if path.stem == key else "") or path.name.removesuffix(
            ".safetensors"
        )
    words = _OPTIONS.get(key, spelled + " {}").format(text(value))
    return words.removesuffix("s") if value == 1 and words[0] == "1" else words


def choose_curves(labels: Sequence[str], wanted: Sequence[str | int] | None) -> list[str]:
    """Return the labels that `wanted` names, or numbers from 1, in its order."""
    known: dict[str, str] = {str(number): label for number, label in enumerate(labels, 1)}
    known |= {readable(label): label for label in labels} | {label: label for label in labels}
    if unknown := [str(one) for one in wanted or () if str(one) not in known]:
        offered = "; ".join(f"{number}: {label}" for number, label in enumerate(labels, 1))
        raise InputError(f"there is no curve {unknown[0]!r}. Give numbers or labels from {offered}")
    return list(dict.fromkeys(known[str(one)] for one in wanted) if wanted else labels)


def legend_names(labels: Sequence[str], given: Any) -> list[str]:
    """Return a name for each curve: from a list, from a dictionary by label, or else `readable`."""
    names = [readable(label) for label in labels]
    names = [x if names.count(x) == 1 else label for x, label in zip(names, labels, strict=True)]
    if given is None:
        return names
    if isinstance(given, dict):
        own = dict(zip(choose_curves(labels, list(given)), given.values(), strict=False))
        return [str(own.get(label, name)) for label, name in zip(labels, names, strict=True)]
    if len(given) != len(labels):
        raise InputError(f"give {len(labels)} labels, not {len(given)}, for: {'; '.join(labels)}")
    return list(map(str, given))

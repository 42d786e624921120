"""What the names in a header say about their columns."""

import re

from torchdfe.errors import InputError
from torchdfe.io.spelling import quote

_DB = r"db(?:[cmrw]|fs|[muµμ]?v)?"
# The first role that has one of a name's words is the name's.
_ROLES = {
    "polar": rf"mag(nitude)?|abs|phase|phi|theta|angle|arg|{_DB}|deg(rees)?|rad(ians)?|power|pdp"
    r"|att(en(uation)?)?|(path)?loss",
    "real": r"h?(re|real)|hr|realteil|realpart|r[ée]el(le)?|inphase|实部",
    "imaginary": r"h?im|h?imag(in\w+|part)?|quad(rature)?|虚部",
    "note": r"notes?|comments?|remarks?|description|names?|info|text",
    "label": r"bits?|labels?|binary",
    "value": r"h|val(ues?)?|amp(l|litude)?|gain|coef+(icient)?s?|weights?|levels?|(im)?pulse|cir",
    "index": r"k|n|l|idx|index|no|number|lag|delay|tau|sample|cursor|unnamed|t|time|ui",
    "frequency": r"f|freq(uency)?",
    "tap": r"taps?|response|voltage",
}
# Letters name parts only in pairs: alone, i is an index and y a value.
_PAIRS = [("i", "q"), ("r", "i"), ("real", "q"), ("real", "hi"), ("real", "i"), ("i", "imaginary")]
_LABELS = r"sym(bol)?|gray|code(word)?|word|pattern|mapping|dibit|hex"
_UNIT = r"[munµμpf]?s|sec(ond)?s?|[mµμu]?v|volts?|[kmg]?(hz|bd)|dbm?|[cmk]?m|ui|lin(ear)?|a\.u\."


def words(name: str) -> list[str]:
    name = re.sub(r"(?i)in[- ]phase", "inphase", re.sub(r"(?<=\w)[\[(][knlt][\])]", "", name))
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[IQ]$)", " ", name.replace("dB", "db"))  # tapReal, hQ
    return re.findall(r"[^\W\d_]+", name.lower())


def role(name: str) -> str | None:
    if not name:  # as pandas leaves its index
        return "index"
    parts = words(name)
    return next(
        (key for key, known in _ROLES.items() if any(re.fullmatch(known, x) for x in parts)), None
    )


def roles(names: list[str], plane: bool = False) -> list[str | None]:
    """Return each column's role. In a `plane`, x and y are the real and imaginary part."""
    found = [role(name) for name in names]
    for pair in _PAIRS + [("x", "y")] * plane:
        if "real" in found and "imaginary" in found:
            break
        first, second = (
            [at for at, name in enumerate(names) if key == found[at] or _has(name, key, found[at])]
            for key in pair
        )
        if len(first) == len(second) == 1 and first != second:
            found[first[0]], found[second[0]] = "real", "imaginary"
    return found


def _has(name: str, letter: str, known: str | None) -> bool:
    return known not in ("polar", "real", "imaginary") and letter in words(name)


def may_name_labels(name: str) -> bool:
    """Whether it is a name for points' labels that other values have too, such as `symbol`."""
    return bool(re.fullmatch(_LABELS, "".join(words(name))))


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(_UNIT, text.strip("()[],;"), re.IGNORECASE))


def is_time_unit(text: str) -> bool:
    return bool(
        re.fullmatch(r"[munµμpf]?s|(milli|micro|nano|[mun])?sec(ond)?s?", text.strip("()[]"))
    )


def are_units(fields: list[str]) -> bool:
    """Whether the line under a header gives its columns' units, with `-` for none."""
    return any(map(is_unit, fields)) and all(is_unit(x) or x in ("", "-") for x in fields)


def without_unit(name: str) -> str:
    return re.sub(r" *[(\[]\D*[)\]]$", "", name)


def explains(names: list[str]) -> bool:
    """Whether a doubtful line, such as a comment, has names that only a header would have."""
    telling = ("real", "imaginary", "index", "polar", "label", "frequency")
    kinds = roles(names, plane=True)
    return any(kind in telling for kind in kinds) or any(map(may_name_labels, names))


def find_columns(names: list[str], selector: str) -> list[int]:
    """Return the places of the columns that `selector` lists, by their names or from 1."""
    picks, numbers = [x.strip() for x in selector.split(",")], range(1, len(names) + 1)

    def named(pick: str) -> list[int]:
        forms = str, str.lower, lambda name: without_unit(name).lower()
        found = ([at for at, x in enumerate(names) if form(x) == form(pick)] for form in forms)
        return next(filter(None, found), [])

    places, are_names = [], all(map(named, picks))
    for pick in picks:
        found = [int(pick) - 1] if pick in map(str, numbers) and not are_names else named(pick)
        if len(found) != 1:
            listed = f"{quote(','.join(names), 120)} or " * any(names)
            raise InputError(
                f"it has {'several columns' if found else 'no column'} {quote(pick)}; "
                f"pick from {listed}the numbers 1 to {len(names)}"
            )
        places += found
    return places


def is_numbering(names: list[str]) -> bool:
    """Whether the names only count the columns, as those of pandas, R and MATLAB do."""
    return all(re.fullmatch(r"(?i)(v|x|var|col|column)?[ _]?[0-9]+", name) for name in names)


def are_taps(names: list[str]) -> bool:
    """Whether each column is one tap, as under `h0,h1,h2`."""
    tap = r"(h|c|g|w|t|k|tap|lag|delay|coef+)[ _\[(]*-?[0-9]+[\])]?|(pre|post|main)[\w -]*"
    return all(re.fullmatch(tap, without_unit(name), re.IGNORECASE) for name in names)

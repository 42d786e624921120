"""Recipes: YAML files that say what an experiment measures, in a quick and a full setting."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchdfe.errors import InputError, choose
from torchdfe.settings.base import read_yaml

_FOLDER = Path(__file__).parents[2] / "recipes" / "eval"


@dataclass(frozen=True)
class Job:
    """One run of a recipe."""

    name: str
    recipe: Mapping[str, Any]
    effort: str  #: "quick" or "full"
    compute: Mapping[str, str]  #: the backend and the device
    folder: Path
    watch: Callable[[float], None]
    files: Mapping[str, str] = field(default_factory=dict)  #: the user's, by their flags

    @property
    def title(self) -> str:
        return str(self.recipe.get("title", self.name))

    def runs(self) -> Iterator[tuple[int, Any, Any, Path]]:
        """Yield each panel's number, the panel and a curve, with a folder in which that resumes."""
        panels, curves = (self.recipe.get(key) or [{}] for key in ("panels", "curves"))
        folder = self.folder / "runs" / f"{self.name}-{self.effort}"
        for p, panel in enumerate(panels):
            for c, curve in enumerate(curves):
                self.watch((p + c / len(curves)) / len(panels))
                yield p, panel, curve, folder / f"panel-{p}-curve-{c}"

    def values(self, *parts: Mapping[str, Any]) -> dict[str, Any]:
        """Merge the recipe's `settings` and `parts`, each followed by its `quick` or `full`."""
        merged: dict[str, Any] = {}
        for part in (self.recipe.get("settings") or {}, *parts):
            if not isinstance(part, Mapping):
                raise InputError(f"{self.name}: expected `key: value` pairs, got {part!r}")
            merged |= {key: x for key, x in part.items() if key not in ("quick", "full")}
            merged |= part.get(self.effort) or {}
        return merged


class Outcome(NamedTuple):
    """What an experiment hands back to be saved and shown."""

    rows: Sequence[Any]  #: named tuples, for the CSV
    figure: Any
    caption: str
    summary: Sequence[Sequence[str]]  #: a header and rows, for the terminal


def shipped() -> dict[str, Path]:
    paths = sorted(_FOLDER.glob("*.yaml"), key=lambda path: int(path.stem.split("-")[0]))
    return {path.stem: path for path in paths}


def find(name: str) -> Path:
    """Return the recipe that a number, a name or a path stands for."""
    if name.lower().endswith((".yaml", ".yml")):
        return Path(name).expanduser()
    known = shipped()
    for stem, path in known.items():
        if name in stem.split("-", 1):
            return path
    return known[choose("experiment", name, known)]


def load(path: Path, kinds: Sequence[str]) -> dict[str, Any]:
    recipe = read_yaml(path)
    for key in recipe:
        choose(
            f"key in {path}",
            key,
            ["kind", "title", "on_request", "settings", "show", "panels", "curves"],
        )
    return recipe | {"kind": choose(f"kind in {path}", recipe.get("kind"), kinds)}

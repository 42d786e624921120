"""The memory that this process may use."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path


def memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes open to this process: the machine's, its container's or its `ulimit`."""
    if sys.platform == "win32":
        return 64 << 30
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *_container_limits(root)]
    # Libraries take gigabytes of address space before the first tensor.
    pages = _read(root / "proc/self/statm").split() or ["0"] * 6
    for kind, used in [(resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(max(limit - page * int(used), 0))
    return min(limits)


def _container_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, v1 and v2."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        # A container may see its own group at the top of the mount.
        for level in (group, *group.parents):
            if (limit := _read(root / "sys/fs/cgroup" / mount / level / name)).isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""

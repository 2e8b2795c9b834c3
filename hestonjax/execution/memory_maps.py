"""The memory maps that Linux allows a process. XLA crashes if it finds none left for a kernel."""

from pathlib import Path


def share_in_use() -> float:
    """Of the limit, or 0 on a system that does not tell."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0

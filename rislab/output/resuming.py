"""Whether a run is that of a checkpoint, and if not, what the user has changed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.stepping.settings import defaults_for
from rislab.system.model import Fingerprint

# Each part of a fingerprint is sampled with these others at work, so it changes with them.
_RESTS_ON = {"energy": {"loads", "initial state", "bounds"}, "loads": {"initial state"}}


def check_same(
    folder: Path, manifest: dict[str, Any], settings: dict[str, Any], fingerprint: Fingerprint
) -> None:
    """Refuse to join two different runs. Only what the checkpoint knows of is compared."""
    changes = _of_settings(manifest, settings) + _of_problem(manifest["fingerprint"], fingerprint)
    if changes:
        raise InputError(
            f"Cannot resume {folder}, since the run has changed: {', '.join(changes)}. "
            "Undo the change, or start a new run in another folder."
        )


def _of_settings(manifest: dict[str, Any], now: dict[str, Any]) -> list[str]:
    before = {"cell_size": None, "period": None} | manifest["settings"]
    old, new = defaults_for(before), defaults_for(now)
    if manifest["format_version"] == 1:  # it wrote out a spacing that is now left to the loads
        old["load_spacing"] = before["t_end"] / 500
    # A default follows the settings that it comes from.
    skipped = {name for name in new if (before.get(name), now[name]) == (old[name], new[name])}
    if now["t_end"] > before["t_end"] and "coarser levels" not in manifest["fingerprint"]:
        skipped.add("t_end")
    return [
        f"{name} (from {value} to {now[name]})"
        for name, value in before.items()
        if now[name] != value and name not in skipped
    ]


def _of_problem(before: Fingerprint, now: Fingerprint) -> list[str]:
    names = [name for name, value in before.items() if not _agree(value, now.get(name, ""))]
    if "mesh" in names:
        return ["the mesh"]
    return [f"the {name}" for name in names if _RESTS_ON.get(name, set()).isdisjoint(names)]


def _agree(old: str | Sequence[float | None], new: str | Sequence[float | None]) -> bool:
    if isinstance(old, str) or isinstance(new, str) or len(old) != len(new):
        return old == new
    first, second = np.array([old, new], dtype=float)[:, [each is not None for each in new]]
    return np.allclose(first, second, rtol=1e-10, atol=0, equal_nan=True)

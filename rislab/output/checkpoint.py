"""Checkpoints: a file of vectors from each rank, and a manifest that makes them count.

Values are stored beside keys that do not depend on the partition, so any number of ranks can
read them. Replacing the manifest is the one atomic act; older parts go only after it.
"""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rislab.output.files import damaged, read_json, replace_file, write_json, writing
from rislab.output.migration import course_of
from rislab.stepping.course import Course
from rislab.system.model import OF, OPTIONAL, Model
from rislab.system.ranks import Indices, Ranks, Vector

FOLDER = "checkpoint"
FORMAT_VERSION = 8
_MANIFEST = "manifest.json"
_MESH = "mesh-"


def exists(folder: Path) -> bool:
    return (folder / FOLDER / _MANIFEST).exists()


def save(folder: Path, model: Model, manifest: dict[str, Any], vectors: dict[str, Vector]) -> None:
    """`manifest["generation"]` must differ from that of the checkpoint on disk."""
    ranks, target = model.ranks, folder / FOLDER
    parts = [f"{manifest['generation']}-{rank}.npz" for rank in range(ranks.size)]
    arrays: dict[str, Any] = model.storage.keys(FORMAT_VERSION) | vectors | model.history.values()
    if model.refiner:
        numbers, piece = model.refiner.snapshot()
        manifest = manifest | {"mesh": numbers}
        arrays |= {_MESH + name: values for name, values in piece.items()}
    with writing(folder, ranks):
        target.mkdir(exist_ok=True)
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        replace_file(target / parts[ranks.rank], content.getvalue(), durable=True)
    with writing(folder, ranks):
        if ranks.rank == 0:
            content_list = {"format_version": FORMAT_VERSION, "parts": parts, **manifest}
            write_json(target / _MANIFEST, content_list, durable=True)
            for path in target.iterdir():
                if path.suffix in (".npz", ".partial") and path.name not in parts:
                    path.unlink()


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = read_json(folder / FOLDER / _MANIFEST, FORMAT_VERSION)
    needed = {"parts", "generation", "k", "settings", "fingerprint", "stepper", "frames"}
    if missing := needed - manifest.keys():
        raise damaged(folder / FOLDER / _MANIFEST, f"it lacks {', '.join(sorted(missing))}")
    return manifest


def read_course(folder: Path, manifest: dict[str, Any]) -> Course:
    try:
        return course_of(manifest)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(folder / FOLDER / _MANIFEST, error) from error


@contextmanager
def _part(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file, np.load(file) as part:
            yield part
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise damaged(path, error) from error


def read_pieces(folder: Path, manifest: dict[str, Any], ranks: Ranks) -> list[dict[str, Any]]:
    """This rank's run of the pieces of a refined mesh."""
    pieces = []
    for name in np.array_split(manifest["parts"], ranks.size)[ranks.rank]:
        with _part(folder / FOLDER / name) as part:
            names = (key for key in part.files if key.startswith(_MESH))
            pieces.append({key.removeprefix(_MESH): part[key] for key in names})
    return pieces


def _own_keys(name: str) -> str:
    return f"keys-{name.rpartition(OF)[2]}"


def read_vectors(
    folder: Path, manifest: dict[str, Any], keys: dict[str, Indices]
) -> dict[str, Vector]:
    """Pick the entries with this rank's `keys` out of each part."""
    vectors: dict[str, Vector] = {}
    found = 0
    for name in manifest["parts"]:
        with _part(folder / FOLDER / name) as part:
            keys = {k: own for k, own in keys.items() if k in part.files or OPTIONAL not in k}
            wanted = (k for k in part.files if OPTIONAL not in k or _own_keys(k) in keys)
            shared = {
                kind: np.intersect1d(own, part[kind], assume_unique=True, return_indices=True)
                for kind, own in keys.items()
            }
            for key in {key for key in wanted if not key.startswith(_MESH)} - keys.keys():
                kind = _own_keys(key) if _own_keys(key) in keys else "keys"
                _, mine, theirs = shared[kind]
                vectors.setdefault(key, np.zeros(len(keys[kind])))[mine] = part[key][theirs]
        found += sum(len(each[0]) for each in shared.values())
    if found != sum(map(len, keys.values())):
        raise damaged(folder / FOLDER, "it does not cover all unknowns")
    return vectors

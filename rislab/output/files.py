"""Writing files so that a kill or a full disk leaves no half of one."""

import errno
import json
import math
import os
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rislab.errors import InputError, OutputError
from rislab.system.ranks import Ranks


@contextmanager
def writing(folder: Path, ranks: Ranks, remedy: str | None = None) -> Iterator[None]:
    """Turn a failed write on any rank into an `OutputError` on all."""
    with ranks.together():
        try:
            yield
        except OutputError:
            raise
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = remedy or (
                "Free disk space, then go on with --resume (resume=True)"
                if full
                else "Choose a folder that you may write to, with --out (out=...)"
            )
            raise OutputError(
                f"Cannot write to {folder}: {error.strerror or error}. {remedy}."
            ) from error


def replace_file(path: Path, content: bytes, durable: bool = False) -> None:
    """Readers see the old file or the new one. A `durable` one also outlasts a power cut."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError:
        partial.unlink(missing_ok=True)
        raise


def write_json(path: Path, content: dict[str, Any], durable: bool = False) -> None:
    replace_file(path, json.dumps(_strict(content), indent=1).encode() + b"\n", durable)


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        newer = content["format_version"] > newest_version
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    if newer:
        raise InputError(
            f"{path} has format version {content['format_version']}, and this rislab reads up to "
            f"{newest_version}. Upgrade rislab."
        )
    return content


def unused(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores as it takes to be none of the names that are taken."""
    while name in taken:
        name += "_"
    return name


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is missing or damaged ({cause}). Restore it from a copy, or run again with "
        "--overwrite (overwrite=True)."
    )

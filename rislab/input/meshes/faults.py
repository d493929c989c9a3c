"""Why a mesh file cannot be read. A library's own words are never the whole answer."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rislab.errors import InputError

# What a file is if it begins so, and what to do about it.
_IMPOSTORS = {
    b"version https://git-lfs": ("is only a pointer of Git LFS", "Run git lfs pull"),
    b"<!doctype html": ("is a web page", "Download the raw file"),
    b"<html": ("is a web page", "Download the raw file"),
    b"pk\x03\x04": ("is a ZIP archive", "Unpack it"),
    b"\x1f\x8b": ("is compressed with gzip", "Unpack it"),
}
_SUFFIXES_BY_START = {
    b"$meshformat": (".msh", ".msh2", ".msh4"),
    b"# vtk datafile": (".vtk",),
    b"meshversionformatted": (".mesh",),
    b"*heading": (".inp",),
    b"cdf\x01": (".exo", ".e", ".ex2", ".exii", ".g", ".gen"),
    b"cdf\x02": (".exo", ".e", ".ex2", ".exii", ".g", ".gen"),
}


class Fault(ValueError):
    """A cause in rislab's own words, which speak of the file as "it"."""

    def __init__(self, cause: str, remedy: str | None = None) -> None:
        super().__init__(cause)
        self.remedy = remedy


@contextmanager
def reading(path: Path, form: str, remedy: str = "Export it again") -> Iterator[None]:
    """Whatever goes wrong becomes an `InputError` with a cause. `form` is as "a Gmsh mesh"."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(
            f"Cannot read {path}: it needs more memory than there is, or its counts are wrong. "
            "Coarsen the mesh, or ask for more memory."
        ) from error
    except Exception as error:  # a damaged file can raise anything in a library
        if impostor := _impostor(path, error):
            cause, remedy = impostor
        elif isinstance(error, Fault):
            cause, remedy = str(error), error.remedy or remedy
        else:
            words = " ".join(str(error).split())[:200] or type(error).__name__
            cause = f"it is cut short or damaged, or has a feature that is not read ({words})"
        raise InputError(f"Cannot read {path} as {form}: {cause}. {remedy}.") from error


def _impostor(path: Path, error: Exception) -> tuple[str, str] | None:
    start = b"?"
    with suppress(OSError), path.open("rb") as file:
        start = file.read(4096).lstrip().lower()
    if not start:
        return "it is empty" + f", so {error}" * isinstance(error, Fault), "Export it again"
    for mark, (what, remedy) in _IMPOSTORS.items():
        if start.startswith(mark) and path.suffix != ".gz":
            return f"it {what}", remedy
    for mark, suffixes in _SUFFIXES_BY_START.items():
        if start.startswith(mark) and not set(suffixes) & {s.lower() for s in path.suffixes}:
            return f"its content is that of a {suffixes[0]} file", "Give it that suffix"
    return None


def listed(names: Iterable[object], most: int = 5) -> str:
    """Some of many, for a message."""
    *first, last = [str(name) for name in names]
    if len(first) >= most:
        return f"{', '.join(first[:most])} and {len(first) + 1 - most} more"
    return f"{', '.join(first)} and {last}" if first else last

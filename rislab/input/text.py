"""Reading a file of a bounded size, and decoding it as its marks say."""

import codecs
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from rislab.errors import InputError

TEXT_LIMIT, MESH_LIMIT = 200_000_000, 8_000_000_000  # in bytes

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950)),
    *(f"cp{number}" for number in (437, 720, 737, 775, 850, 852, 855, 857, *range(860, 867), 869)),
    *(f"iso8859_{number}" for number in (*range(2, 11), *range(13, 17))),
    *("gb18030", "euc_jp", "koi8_r", "koi8_u"),
    *(f"mac_{script}" for script in ("roman", "latin2", "cyrillic", "greek", "turkish")),
)
_HEADINGS_BYTES = 100_000


def too_large(path: Path, limit: int) -> InputError:
    return InputError(
        f"{path} holds more than {limit // 10**6:,} MB, which is the limit for such a file. Check "
        "the path, or save less in it."
    )


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path.")


def read_bytes(path: Path, limit: int = TEXT_LIMIT) -> bytes:
    """What tells no size, such as a pipe or a device, gets the limit of text."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large(path, limit)
            content = file.read(size or TEXT_LIMIT + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if not size and len(content) > TEXT_LIMIT:
        raise too_large(path, TEXT_LIMIT)
    return content


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zero bytes of Latin text."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:16]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None


def decode(content: bytes, expected: Iterable[str] = ()) -> str:
    """A legacy code page is the one that spells the `expected` words, or else the Western one.

    Digits and signs are the same in all.
    """
    if encoding := wide_encoding(content):
        return content.decode(encoding, errors="replace")
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8-sig")
    content, words = content.removeprefix(codecs.BOM_UTF8), [each.casefold() for each in expected]

    def spells_them(page: str) -> bool:
        head = content[:_HEADINGS_BYTES].decode(page, errors="replace").casefold()
        return all(word in head for word in words)

    return content.decode(next(filter(spells_them, _CODE_PAGES), "cp1252"), errors="replace")

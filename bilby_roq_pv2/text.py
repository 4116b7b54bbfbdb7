"""The one place where a user's file becomes text."""

from pathlib import Path

# After a byte-order mark, which settles it. Latin-1 takes any bytes, so nothing is ever guessed.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")
# Word processors' quotes, minus signs and spaces, and marks that cannot be seen.
_TYPOGRAPHY = str.maketrans("‘’“”−–\xa0\u202f", "''\"\"--  ", "\x1a\u200b\ufeff\0")


def read_text(path: Path, kind: str, largest: int) -> str:
    """A file in UTF-8, UTF-16 or Windows' Western encoding, which holds a ``kind`` of thing.

    Its lines end in ``\\n``, and it may have at most ``largest`` bytes.
    """
    from bs4.dammit import UnicodeDammit

    if path.stat().st_size > largest:
        raise ValueError(f"{path} is over {largest} bytes long, so it is no {kind}.")
    raw = path.read_bytes()
    if raw.startswith(_BINARY_STARTS):
        raise ValueError(f"{path} is a workbook or another binary file. Save the {kind} as text.")
    if not raw:
        return ""
    text = UnicodeDammit(raw, user_encodings=_ENCODINGS).unicode_markup or ""
    return text.replace("\r\n", "\n").replace("\r", "\n")


def as_typed(text: str) -> str:
    """With the characters of a keyboard in place of a word processor's."""
    return text.translate(_TYPOGRAPHY)

"""Recognising the encoding of a text file."""

import codecs

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def evident_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, by a byte-order mark or by zeros."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if 3 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def decode(content: bytes) -> str:
    """Return the text of a small file, as any common editor saves it."""
    try:
        return content.decode(evident_encoding(content) or "utf-8")
    except UnicodeError:
        return content.decode("cp1252", errors="replace")

"""From bytes to text, whatever saved the file."""

import codecs
import re
from contextlib import suppress

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
# A mark, or what is left of one that was read as cp1252 and saved again.
_LEADING_MARKS = re.compile("^(?:\ufeff|ï»¿)+")


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 without a mark: digits and separators leave every other byte zero."""
    start = content[:2000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return encoding
    return None


def evident_encoding(content: bytes) -> str | None:
    marked = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    return marked or _wide_encoding(content)


def _decode(content: bytes, code_page: str) -> tuple[str, bool]:
    if encoding := evident_encoding(content):
        return content.decode(encoding, "replace"), False
    text = content.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", "ignore")) - damaged
    if damaged <= sound / 2:  # UTF-8, with a stray byte at worst
        return text, False
    if declared := _XML_DECLARATION.match(content[:200]):
        with suppress(LookupError, ValueError):
            return content.decode(declared[1].decode()), False
    return content.decode(code_page, "replace"), True


def decode(content: bytes, code_page: str) -> tuple[str, bool]:
    """The text with `\\n` line ends, and whether `code_page` had to be assumed."""
    text, is_assumed = _decode(content, code_page)
    text = _LEADING_MARKS.sub("", text).rstrip("\x00\x1a")
    return re.sub(r"\r\r?\n?" if "\r\r\n" in text else r"\r\n?", "\n", text), is_assumed

"""From the bytes of a file to its text, whatever its encoding or compression."""

import codecs
import gzip
import re
import unicodedata
from pathlib import Path

from rp_torch.data.errors import ReadError, decoding
from rp_torch.data.options import Options

_GZIP = b"\x1f\x8b"
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, options: Options) -> str:
    data = path.read_bytes()
    if data.startswith(_GZIP):
        with decoding("gzip"), gzip.open(path) as file:
            parts = []
            while part := file.read(1 << 20):
                parts.append(part)
                options.check_unpacked((len(parts) - 1) << 20)
        data = b"".join(parts)
    if data.startswith(_GZIP) or not is_text(data[:4096]):
        raise ReadError(f"{path.name} does not hold text. Unpack it, or save it again.")
    return decode(data, options.encoding)


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text with `\\n` for line ends and plain forms of wide digits, spaces and minus signs."""
    if encoding is not None:
        try:
            text = data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ReadError(
                f"encoding={encoding!r} does not fit ({error}). Correct it.", "encoding"
            ) from None
    elif marked := next((name for bom, name in _BOMS if data.startswith(bom)), None):
        text = data.decode(marked, "replace")
    elif (head := data[:400]).count(0) > len(head) / 4 and 0 in (
        head[::2].count(0),
        head[1::2].count(0),
    ):
        text = data.decode("utf-16-be" if head[::2].count(0) else "utf-16-le", "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:  # a code page; digits are the same in all of them
            text = data.decode("cp1252", "backslashreplace")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u2212", "-")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def is_text(head: bytes) -> bool:
    """Whether a file that begins like this holds text, or is gzipped and so may."""
    text = decode(head)
    return head.startswith(_GZIP) or len(re.findall("[\0-\x08\x0e-\x19]", text)) <= len(text) // 100

"""From the bytes of a file to its text, whatever its encoding or compression."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from rp_torch.data.io.tree import damaged

SUPPORTED = "MATLAB, NWB, HDF5, NumPy, JSON and text files, and Phy or Kilosort folders"
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    with path.open("rb") as file:
        data = file.read(4096)
        if data.startswith(b"\x1f\x8b"):
            try:
                data = gzip.decompress(data + file.read())
            except (OSError, EOFError, zlib.error) as error:
                raise damaged("gzip", error) from error
        elif _is_text(data):
            data += file.read()
    if data.startswith(b"version https://git-lfs"):
        raise ValueError("This is a Git LFS pointer, not the data. Fetch it with 'git lfs pull'.")
    if not _is_text(data[:4096]):
        raise ValueError(f"The format is unknown. Convert it to one of these: {SUPPORTED}.")
    return decode(data, encoding)


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text with `\\n` for line ends and plain forms of wide digits, spaces and minus signs."""
    if encoding is not None:
        try:
            text = data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"encoding={encoding!r} does not fit ({error}). Correct it.") from None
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


def _is_text(head: bytes) -> bool:
    text = decode(head)
    return len(re.findall("[\0-\x08\x0e-\x19]", text)) <= len(text) // 100

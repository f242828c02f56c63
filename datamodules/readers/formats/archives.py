"""Compressed files and archives, unpacked in memory and within the size limit."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from nsplightning.datamodules.readers import limits
from nsplightning.errors import InputError

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9][1\x17]": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
CHUNK_BYTES = 1 << 24
FAULTS = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError)


class Unpacker:
    """Unpacks one file, and counts all that comes out of it against the limit."""

    def __init__(self, name: str) -> None:
        self.name, self.bytes = name, 0

    def decompress(self, data: bytes) -> bytes:
        """The content of gzip, bzip2 or xz data. Any other is returned as it is."""
        for mark, opener in OPENERS.items():
            if re.match(mark, data):
                with self._explained("compressed file"), opener(io.BytesIO(data)) as stream:
                    return self._read(stream)
        return data

    def members(self, data: bytes, choose: Callable[[list[str]], list[str]]) -> dict[str, bytes] | None:
        """The chosen files of a zip or tar archive, by name. None if the data is neither."""
        if data.startswith(ZIP_MARKS):
            with self._explained("zip archive or xlsx workbook"), zipfile.ZipFile(io.BytesIO(data)) as zipped:
                names = [member.filename for member in zipped.infolist() if not member.is_dir()]
                return {name: self._read(zipped.open(name)) for name in choose(names)}
        if data[257:262] == b"ustar" and 0 in data[:257]:
            with self._explained("tar archive"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tarred:
                names = [member.name for member in tarred if member.isfile()]
                return {name: self._read(tarred.extractfile(name) or io.BytesIO()) for name in choose(names)}
        return None

    def _read(self, stream: IO[bytes]) -> bytes:
        """In chunks, since the size that an archive declares need not be true."""
        chunks = []
        while chunk := stream.read(CHUNK_BYTES):
            self.bytes += len(chunk)
            limits.check_bytes(f"{self.name}, unpacked,", self.bytes)
            chunks.append(chunk)
        return b"".join(chunks)

    @contextmanager
    def _explained(self, kind: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (*FAULTS, zipfile.BadZipFile, tarfile.TarError) as error:
            raise InputError(
                f"{self.name} is not a readable {kind} ({error}). Fetch it again, or unpack it yourself."
            ) from None


def is_workbook(data: bytes) -> bool:
    """Spreadsheets are zip archives too."""
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist() if data.startswith(ZIP_MARKS) else []
    except (*FAULTS, zipfile.BadZipFile):
        return False
    return "[Content_Types].xml" in names or "mimetype" in names

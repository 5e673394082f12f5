"""Getting at files: size limits, decompression, optional libraries, and atomic writing."""

import bz2
import gzip
import io
import lzma
import os
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeAlias

from lexis.core.errors import LexisError, did_you_mean, keyword, listing, positive_number, unknown

PathName: TypeAlias = str | os.PathLike[str]

MAX_GB = 8.0
MAX_EXPANSION = 200.0
# Small files of repeated rows compress very well, and can do no harm.
_ALWAYS_ALLOWED = 50e6
_BLOCK = 1 << 23
_DECOMPRESSORS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


@dataclass(frozen=True)
class SizeLimits:
    """How large a file may be, and how many times its size it may become when unpacked."""

    max_gb: float = MAX_GB
    max_expansion: float = MAX_EXPANSION

    def __post_init__(self) -> None:
        positive_number("max_gb", self.max_gb)
        positive_number("max_expansion", self.max_expansion)

    def check(self, name: str, size: float, packed: float | None = None) -> None:
        """Refuse `size` bytes of data, which came from `packed` bytes if compressed."""
        if size > self.max_gb * 1e9:
            raise LexisError(
                f"{name!r} holds at least {size / 1e9:.3g} GB, and the limit is {self.max_gb:g} "
                f"GB. If the machine has the memory, pass "
                f"{keyword('max_gb', max(round(2 * size / 1e9), 1))}."
            )
        if packed is not None and size > max(self.max_expansion * packed, _ALWAYS_ALLOWED):
            raise LexisError(
                f"{name!r} expands to more than {self.max_expansion:g} times its size, which "
                "real data seldom do. If you trust the file, raise the limit, as with "
                f"{keyword('max_expansion', round(10 * self.max_expansion))}."
            )


@dataclass(frozen=True)
class FileContent:
    """A file's bytes, decompressed. `from_archive` says that they are one member of a zip file."""

    name: str
    data: bytes
    from_archive: bool = False


def need(module: str, purpose: str) -> Any:
    """Import a library of the `files` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise LexisError(
            f"{purpose} needs {module.split('.')[0]} ({error}). Install it with: "
            'pip install "lexis-epi[files]"'
        ) from None


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one clear error."""
    try:
        yield
    except (LexisError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:150] or type(error).__name__
        raise LexisError(
            f"{name!r} cannot be read as {kind}: it is damaged, incomplete or of another kind "
            f"({cause}). Copy or export it again."
        ) from error


def _as_path(path: Any) -> Path:
    """The path that a user gave."""
    if not isinstance(path, str | os.PathLike):
        raise LexisError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def choose(kind: str, option: str, asked: Any, names: Sequence[str], file: str) -> str:
    """The sheet or member that was asked for, or else the only one."""
    if asked is not None:
        if asked not in names:
            raise unknown(kind, asked, names, f"in {file!r}")
        return str(asked)
    if not names:
        raise LexisError(f"{file!r} holds no {kind} with data.")
    if len(names) > 1:
        raise LexisError(
            f"{file!r} holds several {kind}s: {listing(names, 15)}. Choose one, as with "
            f"{keyword(option, names[0])}."
        )
    return names[0]


def read_content(path: PathName, limits: SizeLimits, member: str | None = None) -> FileContent:
    """Read a local file, and unpack it if it is compressed."""
    file = _as_path(path)
    if "://" in str(path):
        raise LexisError(f"{str(path)!r} is an address.", "Download the file, and give its path.")
    try:
        limits.check(file.name, file.stat().st_size)
        data = file.read_bytes()
    except FileNotFoundError:
        nearest = did_you_mean(file.name, [other.name for other in file.parent.glob("*")])
        raise LexisError(f"There is no file {str(path)!r}.", nearest) from None
    except OSError as error:
        cause = "it is a folder" if file.is_dir() else error.strerror
        raise LexisError(f"Cannot read {str(path)!r}: {cause}.") from None
    if not data:
        raise LexisError(f"{file.name!r} is empty. Copy or export it again.")
    content = FileContent(file.name, data)
    if data.startswith(b"PK\x03\x04"):
        content = _unzipped(content, limits, member)
    return _decompressed(content, limits, len(data))


def _unzipped(content: FileContent, limits: SizeLimits, member: str | None) -> FileContent:
    with reading(content.name, "a zip archive or workbook"):
        archive = zipfile.ZipFile(io.BytesIO(content.data))
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if _WORKBOOK_PARTS & set(sizes):
            limits.check(content.name, sum(sizes.values()), len(content.data))
            return content
        files = [n for n in sizes if sizes[n] and not n.startswith(("__MACOSX/", "."))]
        chosen = choose("file", "member", member, files, content.name)
        limits.check(content.name, sizes[chosen], len(content.data))
        inner = FileContent(Path(chosen).name, archive.read(chosen), from_archive=True)
        if inner.data.startswith(b"PK\x03\x04"):
            parts = zipfile.ZipFile(io.BytesIO(inner.data)).infolist()
            limits.check(inner.name, sum(part.file_size for part in parts), len(content.data))
        return inner


def _decompressed(content: FileContent, limits: SizeLimits, packed: int) -> FileContent:
    for magic, opener in _DECOMPRESSORS.items():
        if content.data.startswith(magic):
            source, unpacked = io.BytesIO(content.data), io.BytesIO()
            with reading(content.name, "a compressed file"):
                stream = opener(source)
                while unpacked.write(stream.read(_BLOCK)):
                    # Judged on the share read so far, so that a refusal does not wait for the end.
                    share = source.tell() / len(content.data)
                    limits.check(content.name, unpacked.tell(), share * packed)
            name = Path(content.name)
            plain = name.stem if name.suffix.lower() in (".gz", ".bz2", ".xz") else name.name
            return FileContent(plain, unpacked.getvalue(), content.from_archive)
    return content


@contextmanager
def atomic_write(path: PathName) -> Iterator[IO[bytes]]:
    """A new file beside `path`, which takes its place only once it is whole and on disk."""
    target = _as_path(path).resolve()
    draft = target.parent / f".lexis-{secrets.token_hex(6)}.part"
    try:
        if target.exists() and not target.is_file():
            raise LexisError(f"Cannot write {str(path)!r}: it is a folder or a device.")
        if target.exists() and not os.access(target, os.W_OK):
            raise LexisError(f"Cannot write {str(path)!r}: it is read-only.")
        file = draft.open("xb")
        try:
            with file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = (error.strerror or error) if target.parent.is_dir() else "there is no such folder"
        # Windows replaces no file that another program, such as a spreadsheet, has open.
        may_be_open = isinstance(error, PermissionError) and target.exists()
        remedy = "If another program has it open, close it there." if may_be_open else ""
        raise LexisError(f"Cannot write {str(path)!r}: {cause}.", remedy) from None

"""Several files as one source: a zip archive, whether the user's or one made when the job is loaded."""

import io
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace

from hpcgia.errors import InputError
from hpcgia.formats.source import Source

MAX_ZIP_MEMBERS = 10_000


def is_archive(source: Source) -> bool:
    return source.data.startswith(b"PK\x03\x04")


def bundled(name: str, members: Mapping[str, bytes]) -> Source:
    """The same files always give the same bytes, as a job's fingerprint needs."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for member, data in sorted(members.items()):
            archive.writestr(zipfile.ZipInfo(member), data)
    return Source(name, stream.getvalue())


def unzipped(source: Source, wanted: Callable[[str], object], limit_bytes: int) -> list[Source]:
    """The members whose names, in lower case, are `wanted`. Nothing is unpacked to the disk."""
    try:
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            if len(archive.infolist()) > MAX_ZIP_MEMBERS:
                raise InputError(f"{source.name}: more than the limit of {MAX_ZIP_MEMBERS:,} zipped files")
            members = [
                member
                for member in archive.infolist()
                if wanted(member.filename.lower()) and not member.filename.startswith("__MACOSX")
            ]
            if sum(member.file_size for member in members) > limit_bytes:
                raise InputError(f"{source.name}: unzips to over the limit of {limit_bytes >> 20} MiB")
            # With these two methods, a read of the stated size cannot unpack more than that.
            if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
                raise InputError(f"{source.name}: it must be zipped by the usual method, deflate")
            return [
                replace(source, name=f"{source.name}/{m.filename}", data=archive.open(m).read(m.file_size))
                for m in members
            ]
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError, ValueError):
        raise InputError(f"{source.name}: the zip archive is damaged, cut short or encrypted") from None

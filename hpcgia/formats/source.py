"""A file as its name and contents, so that a checkpoint can stand in for the disk."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcgia.errors import InputError

MAX_FILE_BYTES = 1 << 30


@dataclass(frozen=True)
class Source:
    """`as_first_read` marks a file that was stored before the readers learnt to find a feed's phase centre,
    to part outlines, to heed hemispheres and to tell a transmission. It keeps the meaning that it had then.
    """

    name: str
    data: bytes = field(repr=False)
    as_first_read: bool = False

    @classmethod
    def read(cls, path: str | Path) -> "Source":
        try:
            if Path(path).stat().st_size > MAX_FILE_BYTES:
                raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
            return cls(str(path), Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None

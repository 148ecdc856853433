"""Where compiled kernels and surrogates are kept between runs.

Any number of ranks and jobs may share a cache without a lock: an entry is one file, named by everything
that it depends on, renamed into place when whole, and checked when read.
"""

import functools
import hashlib
import os
import re
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = 32
# Unindented only, as a kernel sees only the module's globals. Parsing every module would slow each start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def cache_folder(name: str) -> Path:
    """A writable folder for one kind of cached thing. Raises OSError if there is none anywhere."""
    for root in _roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            if os.access(root / name, os.W_OK):
                return root / name
    raise OSError("No folder can be written for the cache; set HPCGIA_CACHE to one")


def read_entry(name: str, key: str) -> bytes | None:
    """What `write_entry` stored, or None where it is missing or damaged."""
    try:
        data = (cache_folder(name) / key).read_bytes()
    except OSError:
        return None
    content = data[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == data[:_DIGEST_BYTES] else None


def write_entry(name: str, key: str, content: bytes) -> None:
    """Store an entry if that is possible. A run never fails for want of its cache."""
    with suppress(OSError):
        new = cache_folder(name) / f".{secrets.token_hex(8)}"
        try:
            new.write_bytes(hashlib.sha256(content).digest() + content)
            new.replace(new.with_name(key))
        finally:
            new.unlink(missing_ok=True)


@functools.cache
def source_stamp(module: str) -> str:
    """A hash of a module's source and of all that it imports from its own package, directly or not."""
    source, names = Path(sys.modules[module].__file__ or "").read_bytes(), set()
    for origin, listed in _IMPORT.findall(source.decode(errors="replace")):
        names |= {origin, *(f"{origin}.{word}".lstrip(".") for word in re.findall(r"[\w.]+", listed))}
    own = sorted(
        name for name in names if name.startswith(f"{module.split('.')[0]}.") and name in sys.modules
    )
    return hashlib.sha256(source + "".join(map(source_stamp, own)).encode()).hexdigest()


def _roots() -> Iterator[Path]:
    if chosen := os.environ.get("HPCGIA_CACHE"):
        yield Path(chosen)
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user.is_absolute():
        yield user / "hpcgia"
    private = Path(tempfile.gettempdir()) / f"hpcgia-cache-{os.getuid()}"
    private.mkdir(mode=0o700, exist_ok=True)
    # Entries hold code, so a folder that someone else could have filled will not do.
    status = private.lstat()
    if status.st_uid == os.getuid() and not status.st_mode & 0o022:
        yield private

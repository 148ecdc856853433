"""The files that a job names, from the disk. Where one name stands for several, they become one source."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path

from hpcgia.errors import InputError
from hpcgia.formats.archives import MAX_ZIP_MEMBERS, bundled
from hpcgia.formats.source import MAX_FILE_BYTES, Source

Fetch = Callable[[str], Source]
_BESIDE_SHAPEFILE = (".dbf", ".prj", ".cpg")


def from_folder(folder: Path) -> Fetch:
    def fetch(file: str) -> Source:
        text = os.path.expanduser(file)
        if not os.path.exists(folder / text):  # perhaps written on Windows
            text = text.replace("\\", "/")
        path = folder / text
        try:
            if re.search(r"[*?\[]", text) and not os.path.exists(path):
                return _matching(folder, text)
            return _with_attributes(path) if path.suffix.lower() == ".shp" else Source.read(path)
        except InputError as error:
            raise InputError(f"{error}; paths are relative to {folder.resolve()}") from None

    return fetch


def _matching(folder: Path, pattern: str) -> Source:
    names = [name for name in glob.glob(pattern, root_dir=folder) if os.path.isfile(folder / name)]
    if not names:
        raise InputError(f"{folder / pattern}: no file matches")
    if len(names) == 1:
        return Source.read(folder / names[0])
    if len(names) > MAX_ZIP_MEMBERS or sum(os.path.getsize(folder / name) for name in names) > MAX_FILE_BYTES:
        raise InputError(
            f"{folder / pattern}: matches over the limit of {MAX_ZIP_MEMBERS:,} files "
            f"or {MAX_FILE_BYTES >> 20} MiB"
        )
    common = os.path.commonpath(names) or "."
    members = {os.path.relpath(name, common): Source.read(folder / name).data for name in names}
    return bundled(str(folder / pattern), members)


def _with_attributes(path: Path) -> Source:
    """A shapefile keeps its attributes, coordinate system and code page in files beside it."""
    members = {path.name: Source.read(path).data}
    for suffix in _BESIDE_SHAPEFILE:
        for other in (path.with_suffix(suffix.upper()), path.with_suffix(suffix)):
            if other.is_file():
                members[path.stem + suffix] = Source.read(other).data
    # Any other format may be called .shp too.
    return bundled(str(path), members) if len(members) > 1 else Source(str(path), members[path.name])

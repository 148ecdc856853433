"""The caches as many processes use them."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import hpcgia
from hpcgia.caches import cache_folder, read_entry, write_entry

INNER = "from hpcgia.compiled import kernel\n@kernel\ndef inner(x):\n    return {} * x\n"
OUTER = """
from hpcgia.compiled import kernel
from demo.inner import inner
@kernel
def outer(x):
    return inner(x) + 1
"""
NEAR_FIELD = """
from hpcgia.antenna.nearfield import NearField
from tests.antenna.cases import noise, space_fed
aperture = space_fed()
sources = aperture.sources(noise(0, len(aperture.elements), 2, 2))
print(NearField(aperture, range(20), 10, 50).forward(sources).tolist())
"""
STAMPS = """
import sys
import hpcgia.cell.mom, hpcgia.synthesis.gram
from hpcgia.caches import source_stamp
print(*map(source_stamp, sys.argv[1:]))
"""
PACKAGE = Path(hpcgia.__file__).parent


def printed(program, *arguments, cwd=PACKAGE.parent):
    command = [sys.executable, "-B", "-c", program, *arguments]
    return subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_kernels_survive_a_crowd_and_damage_and_follow_their_callees(tmp_path):
    package, cache = tmp_path / "demo", tmp_path / "cache"
    package.mkdir()
    for name, text in {"__init__": "", "inner": INNER.format(2), "outer": OUTER, "other": ""}.items():
        (package / f"{name}.py").write_text(text)

    def run(*arguments):
        """The answers and cache hits of one process for each argument, all at once."""
        show = "from demo.outer import outer; print([outer(x) for x in {}], len(outer.stats.cache_hits))"
        options = {"cwd": tmp_path, "env": os.environ | {"HPCGIA_CACHE": str(cache)}, "text": True}
        commands = [[sys.executable, "-B", "-c", show.format(argument)] for argument in arguments]
        processes = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for command in commands]
        return [process.communicate()[0].strip() for process in processes]

    assert run([1], [1.5], [1j]) == ["[3] 0", "[4.0] 0", "[(1+2j)] 0"]
    (package / "other.py").write_text("unrelated = True")
    assert run([1, 1.5, 1j]) == ["[3, 4.0, (1+2j)] 3"]
    for entry in (cache / "kernels").iterdir():
        os.truncate(entry, 1000)
    assert run([1]) == ["[3] 0"]
    (package / "inner.py").write_text(INNER.format(5))
    assert run([1]) == ["[6] 0"]
    assert not (package / "__pycache__").exists()


def test_kernels_round_alike_whether_compiled_or_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCGIA_CACHE", str(tmp_path))
    compiled = printed(NEAR_FIELD)
    assert any((tmp_path / "kernels").iterdir())
    assert printed(NEAR_FIELD) == compiled


def test_a_change_to_the_vectors_reaches_the_kernels_that_use_them(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "hpcgia")
    modules = "hpcgia.cell.adjoint", "hpcgia.synthesis.gram", "hpcgia.cell.green"
    before = printed(STAMPS, *modules, cwd=tmp_path).split()
    with (tmp_path / "hpcgia/lanes.py").open("a") as file:
        file.write("CHANGED = True\n")
    after = printed(STAMPS, *modules, cwd=tmp_path).split()
    assert [old != new for old, new in zip(before, after, strict=True)] == [True, True, False]


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    """No folder can be made under a file, even by root."""
    (tmp_path / "file").touch()
    for name in ("HPCGIA_CACHE", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_an_unwritable_home_falls_back_on_a_private_folder(tmp_path, homeless):
    write_entry("things", "key", b"content")
    assert read_entry("things", "key") == b"content"
    assert cache_folder("things").parent.parent == tmp_path


def test_a_folder_that_others_can_write_is_not_used_and_nothing_fails(homeless):
    write_entry("things", "key", b"content")
    cache_folder("things").parent.chmod(0o777)
    write_entry("things", "key", b"content")
    assert read_entry("things", "key") is None

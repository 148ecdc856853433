"""The caches as many processes use them."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest

import hpcgia
from hpcgia.caches import cache_folder, read_entry, write_entry
from hpcgia.compiled import kernel

INNER = """
from hpcgia.compiled import kernel
from demo.constant import OFFSET
@kernel
def inner(x):
    return {} * x + OFFSET
"""
OUTER = """
from hpcgia.compiled import kernel
from demo.inner import inner
@kernel
def outer(x):
    return inner(x) + 1
"""
COUNTED = """
from numba.core.event import install_recorder
from demo.outer import outer
with install_recorder("numba:compile") as compiles:
    print([outer(x) for x in {}], "compiled" if compiles.buffer else "loaded")
"""
FIELDS = """
from hpcgia.antenna.nearfield import NearField
from tests.antenna.cases import noise, space_fed
aperture = space_fed()
sources = aperture.sources(noise(0, len(aperture.elements), 2, 2))
print(NearField(aperture, range(20), 10, 50).forward(sources).tolist())
from hpcgia.cell.catalogue import stacked_patches
from hpcgia.cell.layers import Layer, Stack
from hpcgia.cell.mom import MomModel
cell = stacked_patches((14, 14), Stack((Layer(1.5, 2.2, 0), Layer(2.4, 2.5, 0))), (3, 13), 0.8).full
print([part.tolist() for part in MomModel(cell, 12, "draft").solve(cell.lower[None], 20, 30, True)])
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


@pytest.fixture
def demo(tmp_path):
    """Runs a package of two kernels: one process for each list of arguments, all at once."""
    (tmp_path / "demo").mkdir()
    (tmp_path / "temp").mkdir()
    sources = {"__init__": "", "constant": "OFFSET = 0", "inner": INNER.format(2), "outer": OUTER}
    for name, text in sources.items():
        (tmp_path / f"demo/{name}.py").write_text(text)
    folders = {"HPCGIA_CACHE": "cache", "TMPDIR": "temp", "NUMBA_CACHE_DIR": "users"}
    env = os.environ | {name: str(tmp_path / folder) for name, folder in folders.items()}
    env["NUMBA_CACHE_LOCATOR_CLASSES"] = "InTreeCacheLocator"

    def run(*arguments):
        commands = [[sys.executable, "-B", "-c", COUNTED.format(argument)] for argument in arguments]
        options = {"cwd": tmp_path, "env": env, "text": True, "stdout": subprocess.PIPE}
        processes = [subprocess.Popen(command, **options) for command in commands]
        return [process.communicate()[0].strip() for process in processes]

    return run


def test_ranks_that_compile_at_once_keep_their_own_code_and_write_only_the_cache(demo, tmp_path):
    assert demo([1], [1.5], [1j]) == ["[3] compiled", "[4.0] compiled", "[(1+2j)] compiled"]
    assert demo([1, 1.5, 1j])[0].startswith("[3, 4.0, (1+2j)]")
    assert demo([1j], [1.5, 1]) == ["[(1+2j)] loaded", "[4.0, 3] loaded"]
    folders = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_dir()}
    assert folders == {"demo", "temp", "cache", "cache/kernels"}


def test_kernels_follow_their_callees_and_constants_and_nothing_else(demo, tmp_path):
    assert demo([1]) == ["[3] compiled"]
    (tmp_path / "demo/other.py").write_text("unrelated = True")
    assert demo([1]) == ["[3] loaded"]
    (tmp_path / "demo/inner.py").write_text(INNER.format(5))
    assert demo([1]) == ["[6] compiled"]
    (tmp_path / "demo/constant.py").write_text("OFFSET = 7")
    assert demo([1]) == ["[13] compiled"]


def test_a_damaged_kernel_is_replaced(demo, tmp_path):
    demo([1])
    (entry,) = (tmp_path / "cache/kernels").iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert demo([1]) + demo([1]) == ["[3] compiled", "[3] loaded"]


def double(x):
    return 2 * x


def test_numbas_settings_stay_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCGIA_CACHE", str(tmp_path))
    numba.config.reload_config()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "users"))
    before = dict(vars(numba.config))
    assert kernel(double)(2) == 4
    assert vars(numba.config) == before
    assert [path.name for path in tmp_path.iterdir()] == ["kernels"]


def test_kernels_run_uncached_if_numba_lacks_a_setting(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCGIA_CACHE", str(tmp_path))
    numba.config.reload_config()
    monkeypatch.delattr(numba.config, "CACHE_LOCATOR_CLASSES")
    assert kernel(double)(2) == 4
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("full_from", [0, 1])
def test_a_full_temporary_disk_does_not_fail_a_kernel(tmp_path, monkeypatch, full_from):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("HPCGIA_CACHE", str(tmp_path))
    doubled = kernel(double)
    for call, value in enumerate([2, 1.5, 1j]):
        if call == full_from:
            monkeypatch.setattr(os, "mkdir", refuse)
            monkeypatch.setattr(os, "replace", refuse)
        assert doubled(value) == 2 * value


def test_kernels_round_alike_whether_compiled_or_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCGIA_CACHE", str(tmp_path))
    compiled = printed(FIELDS)
    assert any((tmp_path / "kernels").iterdir())
    assert printed(FIELDS) == compiled


def test_a_change_to_the_vectors_reaches_the_kernels_that_use_them(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "hpcgia")
    modules = "hpcgia.cell.adjoint", "hpcgia.synthesis.gram", "hpcgia.cell.green"
    before = printed(STAMPS, *modules, cwd=tmp_path).split()
    with (tmp_path / "hpcgia/simd.py").open("a") as file:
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
    assert kernel(double)(2) == 4

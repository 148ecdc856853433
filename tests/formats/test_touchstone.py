import random

import numpy as np
import pytest

import hpcgia
from hpcgia.errors import InputError
from hpcgia.formats.sweeps import read_sweep
from hpcgia.job.loading import job_from_json
from hpcgia.run.building import build_sweep
from tests.formats.made_files import SAVED, source
from tests.formats.test_cases import job
from tests.formats.test_damaged_files import damaged

POINTS = {1.0: 150, 2.5: 10, 4.0: -120}
ONE_PORT = "# GHz S MA R 377\n27 0.9 {phase}\n28 0.9 {phase}\n"
FLOQUET = (
    "! Port[1] = Top:1\n! Port[2] = Top:2\n# MHZ S DB\n28000 -0.91515 {phase} -80 0 -80 0 -0.91515 {phase}\n"
)
SECOND_VERSION = (
    "[Version] 2.0\n# GHz S MA R 50\n[Number of Ports] 1\n"
    "[Reference] 377\n[Network Data]\n28 .9 {phase}\n[End]"
)
SPELLINGS = {
    "comment": ("run{n}.s1p", "! side = {size} mm\n! Date: 2024-01-0{n} 10:0{n}\n" + ONE_PORT),
    "cst": ("cell_{n}.s1p", "! Parameters = {{h=1.5; side={size}; Mesh Pass={n}}}\n" + ONE_PORT),
    "hfss": ("cell_{n}.s2p", "! Variables:\n!  side = {um}um\n" + FLOQUET),
    "name": ("v2_side_{size}mm.S1P", ONE_PORT),
    "name with p": ("side{p}.s1p", ONE_PORT),
    "folder": ("side={um}um/cell.s1p", ONE_PORT),
    "version 2": ("cell_{n}.ts", "! side [mm]: {size}\n" + SECOND_VERSION),
}


def files(name, content):
    for n, (size, phase) in enumerate(POINTS.items(), 1):
        values = {
            "n": n,
            "size": size,
            "um": int(1e3 * size),
            "p": str(size).replace(".", "p"),
            "phase": phase,
        }
        yield name.format(**values), content.format(**values)


def assert_the_cell(sweep):
    assert sweep.names == ("side",) and sweep.sizes_mm[0] == pytest.approx(list(POINTS))
    wanted = 0.9 * np.exp(1j * np.radians(list(POINTS.values())))
    assert sweep.frequencies_ghz[-1] == 28 and sweep.matrix[-1, 0, 0, :, 0, 0] == pytest.approx(wanted, 1e-5)


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("kind", SPELLINGS)
def test_a_pattern_or_list_is_a_sweep_that_a_result_can_keep(tmp_path, kind, as_list):
    written = dict(files(*SPELLINGS[kind]))
    for name, content in written.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    cell = {"type": "sweep", "file": list(written) if as_list else "*/*.s1p" if kind == "folder" else "*.*"}
    loaded = hpcgia.job_from_dict(job("sweep-touchstone").to_dict() | {"cell": cell}, tmp_path)
    again = job_from_json(loaded.to_json(), loaded.sources)
    assert_the_cell(build_sweep(again))
    assert again.fingerprint() == loaded.fingerprint()


@pytest.mark.parametrize("saved", SAVED)
def test_the_way_of_saving_does_not_matter(saved):
    assert_the_cell(
        read_sweep([source(SAVED[saved](text), name) for name, text in files(*SPELLINGS["comment"])])
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run{n}.s1p", ONE_PORT, "tell their sizes"),
        ("a{size}mm.s2p", "# GHz S MA\n28 .1 0 .9 {phase} .9 {phase} .1 0\n", "several pairs of ports"),
        ("a{size}mm.s1p", ONE_PORT.replace(" S ", " Z "), "Z-parameters"),
    ],
)
def test_doubts_are_refused(name, content, message):
    with pytest.raises(InputError, match=message):
        read_sweep([source(text, name) for name, text in files(name, content)])


@pytest.mark.parametrize("kind", ["comment", "hfss", "version 2"])
def test_damage_gives_a_finite_cell_or_our_own_error(kind):
    (name, first), *others = files(*SPELLINGS[kind])
    rng, refused = random.Random(kind), 0
    for _ in range(200):
        broken = source(damaged(first.encode(), rng), name)
        try:
            assert np.isfinite(
                read_sweep([broken, *(source(text, name) for name, text in others)]).matrix
            ).all()
        except InputError:
            refused += 1
    assert 40 < refused < 200

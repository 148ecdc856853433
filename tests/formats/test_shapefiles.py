import io
import random

import pytest
import shapefile

from hpcgia.errors import InputError
from hpcgia.formats.outlines import read_coastlines, read_outline
from hpcgia.job.files import from_folder
from tests.formats.made_files import box, source, zipped
from tests.formats.test_damaged_files import damaged

GEOGRAPHIC = 'GEOGCS["GCS_WGS_1984",PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'


def members(encoding="utf-8", heights=False):
    """Two countries, the first of 96 square degrees around a lake and the second in two parts of 1."""
    streams = {key: io.BytesIO() for key in ("shp", "shx", "dbf")}
    with shapefile.Writer(encoding=encoding, **streams) as writer:
        writer.field("ADMIN", "C", 30)
        writer.field("CODE", "N", 5)
        rings = [box(0, 0, 10, 10)[::-1], box(2, 2, 4, 4)], [box(20, 0, 21, 1)[::-1], box(30, 0, 31, 1)[::-1]]
        for record, parts in zip((("España", 34), ("Islands", 7)), rings, strict=True):
            (writer.polyz if heights else writer.poly)(parts)
            writer.record(*record)
    return {f"map.{key}": stream.getvalue() for key, stream in streams.items()}


@pytest.mark.parametrize(
    "files",
    [
        members() | {"map.prj": GEOGRAPHIC.encode()},
        members("cp1252"),
        members("cp850", heights=True) | {"map.cpg": b"850"},
        {name.upper(): data for name, data in members().items()},
    ],
)
def test_bare_and_zipped_files_give_their_areas_and_attributes(tmp_path, files):
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    bare = from_folder(tmp_path)(next(iter(files)))
    for file in (bare, source(zipped({f"data/{name}": data for name, data in files.items()}))):
        assert read_outline(file).area == 98
        assert read_outline(file, {"admin": "españa"}).area == 96
        assert read_outline(file, {"CODE": 7}).area == 2
        assert len(read_coastlines(file)) == 4


def test_shapes_need_no_attributes():
    assert read_outline(source(members()["map.shp"])).area == 98


@pytest.mark.parametrize("system", [f'PROJCS["UTM 30N",{GEOGRAPHIC}]', GEOGRAPHIC.replace("0.0]", "2.337]")])
def test_other_coordinates_are_refused(system):
    with pytest.raises(InputError, match="WGS 84"):
        read_outline(source(zipped(members() | {"map.prj": system})))


@pytest.mark.parametrize("part", ["map.shp", "map.dbf"])
def test_damage_gives_an_area_or_our_own_error(part):
    files, rng, refused = members(), random.Random(part), 0
    for _ in range(300):
        try:
            assert read_outline(source(zipped(files | {part: damaged(files[part], rng)}))).is_valid
        except InputError:
            refused += 1
    assert 30 < refused < 300

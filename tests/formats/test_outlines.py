from itertools import pairwise

import pytest
import shapely

from hpcgia.errors import InputError
from hpcgia.formats.outlines import read_coastlines, read_outline
from hpcgia.goals.outlines import tidy_outline
from tests.formats.made_files import SAVED, box, geojson, gxt, kml, kml_path, kml_polygon, source, zipped

OUTER, HOLE, FAR = box(-9.5, 36, 3.25, 43), box(-4, 39, -3, 41), box(20, 0, 22, 1)
ZONE = shapely.Polygon(OUTER, [HOLE])
KML = kml(España=kml_polygon(OUTER, HOLE), far=f"<MultiGeometry>{kml_polygon(FAR)}</MultiGeometry>")
GXT = gxt(down=[(-2, HOLE), (-4, OUTER)])
FILES = {
    "geojson": (geojson(España=[OUTER, HOLE], far=[FAR]), {"name": "españa"}),
    "kml": (KML, {"name": ["España"], "folder": "Beams"}),
    "gxt": (gxt(España=[(-3, OUTER), (-3, HOLE)], far=[(-3, FAR)]), {"beam_id": "España"}),
}


def table(rings, header="zone,lat,lon"):
    return header + "\n" + "".join(f"{name},{y},{x}\n" for name, ring in rings.items() for x, y in ring)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", FILES)
def test_a_selected_zone_with_a_hole_however_it_was_saved(kind, saved):
    text, select = FILES[kind]
    # XML's own words have a fixed case.
    data = text.encode() if (kind, saved) == ("kml", "upper case") else SAVED[saved](text)
    assert read_outline(source(data), select).equals(ZONE)


def test_a_kmz_with_no_selection_is_the_union():
    data = zipped({"icon.png": "x", "__MACOSX/._beams.kml": "\0", "files/Beams.KML": KML})
    assert read_outline(source(data)).equals(ZONE | shapely.Polygon(FAR))


def test_a_declared_code_page_is_followed():
    data = kml(Łódź=kml_polygon(FAR)).replace("UTF-8", "ISO-8859-2").encode("iso-8859-2")
    assert read_outline(source(data), {"name": "Łódź"}).area == 2


def test_loose_lines_are_joined():
    pieces = {
        f"edge{n}": kml_path("LineString", pair[:: (-1) ** n]) for n, pair in enumerate(pairwise(OUTER))
    }
    assert read_outline(source(kml(**pieces))).equals(shapely.Polygon(OUTER))


@pytest.mark.parametrize(
    "text",
    [
        table({"a": OUTER[:-1], "b": FAR[:-1]}),
        table({"a": OUTER + FAR}, "Remark,Latitude [deg],Longitude [deg]"),
        "Coverage\n\n" + table({"a": OUTER, "b": FAR}).replace(",", ";").replace(".", ","),
    ],
)
def test_a_table_of_vertices_in_parts(text):
    assert read_outline(source(text)).equals(shapely.Polygon(OUTER) | shapely.Polygon(FAR))


@pytest.mark.parametrize("end", [None, -1], ids=["closed", "open"])
@pytest.mark.parametrize(("country", "ring"), [("a", OUTER), ("b", FAR)])
def test_select_takes_only_its_own_rings_of_a_table(country, ring, end):
    text = table({"a": OUTER[:end], "b": FAR[:end]}, "Country,lat,lon")
    assert read_outline(source(text), {"country": country}).equals(shapely.Polygon(ring))


def test_names_of_vertices_do_not_split_a_table():
    text = table({f"city {n}": [point] for n, point in enumerate(OUTER[:-1])}, "name,lat,lon")
    assert read_outline(source(text)).equals(shapely.Polygon(OUTER))


def test_contour_levels(caplog):
    assert read_outline(source(GXT), level_db=-2).equals(shapely.Polygon(HOLE))
    assert not caplog.records
    assert read_outline(source(GXT)).equals(shapely.Polygon(OUTER))
    assert "-4, -2 dB; the lowest is used" in caplog.text


def test_the_date_line_is_crossed_the_short_way():
    outline = read_outline(source(geojson(a=[box(170, 0, -170, 10), box(-175, 2, -174, 3)])))
    assert outline.equals(shapely.Polygon(box(170, 0, 190, 10), [box(185, 2, 186, 3)]))
    assert read_outline(source(geojson(belt=[box(-180, -5, 180, 5)]))).area == 3600


@pytest.mark.parametrize("order", [1, -1])
def test_a_dip_beyond_the_date_line_stays_out_of_its_contour(order):
    contours = [(-3, box(170, 0, -170, 10)), (-3, box(-175, 2, -174, 3))][::order]
    assert tidy_outline(read_outline(source(gxt(a=contours))), "zone").area == pytest.approx(199)


def test_a_polar_cap_closes_through_the_pole():
    cap = [[-180, -70], [-60, -70], [60, -70], [180, -70], [180, -90], [-179.9999, -90]]
    assert read_outline(source(geojson(a=[cap]))).area == pytest.approx(7200)
    with pytest.raises(InputError, match="feature 1: the outline goes round a pole"):
        read_outline(source(geojson(a=[cap[:3]])))


def test_coastlines_hold_rings_and_lines():
    text = kml(land=kml_polygon(OUTER[:-1], HOLE), shore=kml_path("LineString", FAR[:2]))
    assert [line.tolist() for line in read_coastlines(source(text))] == [OUTER, HOLE, FAR[:2]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (KML, {"select": {"name": ["far", "Espana"]}}, "'Espana'; the nearest: 'España'"),
        (KML, {"select": {"ADMIN": "far"}}, "'ADMIN', which no feature has"),
        (KML, {"level_db": 3}, "level_db picks a contour"),
        (kml(a=kml_path("Point", [[1, 2]]), b=kml_path("LineString", FAR[:3])), {}, "no polygon"),
        (kml(a=kml_polygon(FAR)).replace("22,", "22,5,"), {}, "placemark 1: '22,5,0,0'"),
        (KML.replace("</Folder>", ""), {}, r"line \d+: not valid XML"),
        ('<!DOCTYPE kml [<!ENTITY a "far">]><kml>&a;</kml>', {}, "entities are not expanded"),
        (zipped({"zone.shp": "x"}), {}, "no .kml"),
        (geojson(a=[box(5e5, 4e6, 6e5, 5e6)]), {}, "feature 1: .*no longitude and latitude"),
        (geojson(a=OUTER), {}, "not nested"),
        (geojson(a=[FAR[:2]]), {}, "three different points"),
        ('{"type": "Topology"}', {}, "not GeoJSON"),
        ("[" * 100_000, {}, "nested too deeply"),
        ("lon,lat\n0,0\n1,1\n1,0\n0,1\n", {}, "lines 2 to 5: the outline crosses itself"),
        (GXT, {"level_db": -3}, "there are -4, -2"),
        (FILES["gxt"][0], {}, "pick one of its diagrams"),
        (gxt(a=[(-2, [[0, 0], [5, 1], [10, 0]])]), {}, "is open"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_refusals_name_the_file_and_the_cause(text, options, message):
    with pytest.raises(InputError, match=f"^zone.*{message}"):
        read_outline(source(text, "zone"), **options)


@pytest.mark.parametrize(
    "limit", ["outlines.MAX_OUTLINE_BYTES", "archives.MAX_ZIP_MEMBERS", "kml.MAX_XML_TAGS"]
)
def test_limits_of_an_archive(monkeypatch, limit):
    monkeypatch.setattr(f"hpcgia.formats.{limit}", 1)
    with pytest.raises(InputError, match="limit"):
        read_outline(source(zipped({"doc.kml": KML, "icon.png": ""})))

"""A board's copper as DXF and Gerber, in mm, every layer as seen from the lit side."""

import io
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from hpcgia.arrays import Index, Real
from hpcgia.errors import InputError
from hpcgia.formats.text import written

log = logging.getLogger("hpcgia")

OUTLINE = "outline"
_RESOLUTION_MM = 1e-6
_CHUNK = 10_000  # Elements formatted at a time, which bounds the memory.


@dataclass(frozen=True, eq=False)
class Board:
    """Elements at `x_mm`, `y_mm` (N,), each with K rectangles of metal on `interfaces` (K,).

    `rectangles` (N, K, 4) are centre x, centre y (from the element's centre), size x and size y. The board
    is the rectangle `margin_mm` clear of all metal and of the centred aperture `size_mm`. With `ground`,
    the artwork also has a last layer of solid copper.
    """

    x_mm: Real
    y_mm: Real
    interfaces: Index
    rectangles: Real
    margin_mm: float = 5.0
    size_mm: tuple[float, float] | None = None
    ground: bool = False

    def __post_init__(self) -> None:
        if self.rectangles.shape != (len(self.x_mm), len(self.interfaces), 4) or not self.rectangles.size:
            raise ValueError("rectangles must have the shape (elements, len(interfaces), 4)")
        sound = np.isfinite(self.rectangles).all((1, 2)) & (self.rectangles[..., 2:] > 0).all((1, 2))
        sound &= np.isfinite(self.x_mm) & np.isfinite(self.y_mm)
        if not sound.all():
            raise InputError(f"element {np.argmin(sound) + 1} has metal with no position or no positive size")
        if not 0 <= self.margin_mm < np.inf:
            raise InputError(f"the board's margin is {self.margin_mm:g} mm; it cannot be negative")

    @property
    def outline(self) -> Real:
        """The board's left, bottom, right and top (4,)."""
        corners = [corner for boxes in self._boxes(slice(None)) for corner in (boxes.min(0), boxes.max(0))]
        points = np.reshape(corners, (-1, 2))
        if self.size_mm is not None:
            points = np.vstack([points, np.outer([-0.5, 0.5], self.size_mm)])
        return np.r_[points.min(0) - self.margin_mm, points.max(0) + self.margin_mm]

    def layers(self) -> dict[str, Iterator[Real]]:
        """For each copper layer from the lit side down, its boxes (n, 4) like `outline`, in chunks."""
        interfaces = np.asarray(self.interfaces)
        layers = {f"interface_{i}": self._boxes(interfaces == i) for i in np.unique(interfaces)}
        return layers | ({"ground": iter([self.outline[None]])} if self.ground else {})

    def close_places(self, gap_mm: float = 0.0) -> dict[str, Real]:
        """The x and y (n, 2) at which two rectangles touch or come within the gap, for layers with any."""
        places = {}
        for name, chunks in self.layers().items():
            boxes = np.concatenate(list(chunks))
            reach = max(gap_mm - _RESOLUTION_MM, _RESOLUTION_MM / 2)
            grown = shapely.box(*(boxes + np.array([-1, -1, 1, 1]) * reach / 2).T)
            first, second = shapely.STRtree(grown).query(grown)
            pairs = boxes[first[first < second]], boxes[second[first < second]]
            start, stop = np.maximum(*pairs)[:, :2], np.minimum(*pairs)[:, 2:]
            close = np.hypot(*np.maximum(start - stop, 0).T) <= reach
            if close.any():
                places[name] = (start + stop)[close] / 2
        return places

    def _boxes(self, chosen: Index | slice) -> Iterator[Real]:
        for start in range(0, len(self.x_mm), _CHUNK):
            rows = slice(start, start + _CHUNK)
            rectangles = self.rectangles[rows][:, chosen]
            centres = rectangles[..., :2] + np.column_stack([self.x_mm[rows], self.y_mm[rows]])[:, None]
            half = rectangles[..., 2:] / 2
            yield np.concatenate([centres - half, centres + half], -1).reshape(-1, 4)


def write_dxf(path: str | Path, board: Board) -> None:
    """One closed polyline for each rectangle, on layers named as by `Board.layers`, and the outline."""
    import ezdxf

    outline = board.outline
    layers = board.layers() | {OUTLINE: iter([outline[None]])}
    document = ezdxf.new("R2000", units=ezdxf.units.MM)
    for colour, name in enumerate(layers):
        document.layers.add(name, color=colour % 6 + 1)
    model = document.modelspace()
    model.reset_extents((*outline[:2], 0), (*outline[2:], 0))
    document.set_modelspace_vport(1.1 * max(outline[2:] - outline[:2]), (outline[:2] + outline[2:]) / 2)
    # ezdxf writes the document around the entities, which are streamed in with handles set aside for them:
    # as its objects, a large array's rectangles would take minutes and gigabytes.
    handle = int(document.entitydb.next_handle(), 16)
    document.entitydb.handles.reset(f"{handle + board.rectangles[..., 0].size + 2:X}")
    frame = io.StringIO()
    document.write(frame)
    head, marker, tail = frame.getvalue().partition("\nENTITIES\n")
    with written(path) as stream:
        stream.write(head + marker)
        for name, chunks in layers.items():
            entity = (
                f"0\nLWPOLYLINE\n5\n%X\n330\n{model.layout_key}\n100\nAcDbEntity\n8\n{name}\n"
                "100\nAcDbPolyline\n90\n4\n70\n1\n" + "10\n%.6f\n20\n%.6f\n" * 4
            )
            for boxes in chunks:
                corners = boxes[:, [0, 1, 2, 1, 2, 3, 0, 3]].tolist()
                stream.writelines(entity % (number, *row) for number, row in enumerate(corners, handle))
                handle += len(boxes)
        stream.write(tail)


def write_gerber(folder: str | Path, board: Board) -> list[Path]:
    """Writes a Gerber X2 file for each copper layer and one for the outline, and returns their paths."""
    outline, layers = board.outline, board.layers()
    if np.abs(outline).max() >= 1e5:
        raise InputError("the board reaches beyond 100 m from the origin, which Gerber cannot hold")
    # Coordinates count nanometres.
    form = f"{max(4, len(str(int(np.abs(outline).max()) + 1)))}6"
    contour = "X%dY%dD02*\n" + "X%dY%dD01*\n" * 4
    files = []
    for number, (name, chunks) in enumerate(layers.items(), 1):
        side = "Top" if number == 1 else "Bot" if number == len(layers) else "Inr"
        files.append((name, f"Copper,L{number},{side}", f"G36*\n{contour}G37*\n", chunks))
    files.append((OUTLINE, "Profile,NP", contour, iter([outline[None]])))
    paths = []
    for name, function, shape, chunks in files:
        paths.append(Path(folder) / f"{name}.gbr")
        with written(paths[-1]) as stream:
            stream.write(
                f"%TF.FileFunction,{function}*%\n%TF.FilePolarity,Positive*%\n%TF.SameCoordinates,Original*%\n"
                f"%FSLAX{form}Y{form}*%\n%MOMM*%\n%LPD*%\n%ADD10C,0.100000*%\nD10*\nG01*\n"
            )
            for boxes in chunks:
                corners = np.rint(boxes * 1e6).astype(np.int64)[:, [0, 1, 2, 1, 2, 3, 0, 3, 0, 1]]
                stream.write((shape * len(boxes)) % tuple(corners.ravel().tolist()))
            stream.write("M02*\n")
    copper = (*Path(folder).glob("interface_*.gbr"), *Path(folder).glob("ground.gbr"))
    for path in sorted(set(copper) - set(paths)):
        log.warning("%s is no layer of this board; remove it before the folder is sent out", path)
    return paths

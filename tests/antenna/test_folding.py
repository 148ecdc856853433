"""The far field in two steps, against a direct sum."""

import numpy as np
import pytest

from hpcgia.antenna.aperture import SpaceFedAperture
from hpcgia.antenna.elements import lattice_elements
from hpcgia.antenna.farfield import FarField
from hpcgia.antenna.feed import CosineFeed, Feed
from hpcgia.antenna.folding import Folding
from hpcgia.units import wavenumber
from tests.antenna.cases import error, noise


@pytest.mark.parametrize("shifted", [False, True])
def test_the_blocks_of_any_split_add_up_to_the_direct_sum(shifted):
    elements = lattice_elements((31, 24), (6, 7), "ellipse")
    aperture = SpaceFedAperture(elements, Feed(CosineFeed(6, 7), (-40, 0, 150)), 28.0, ("x", "y"), shifted)
    u, v = np.random.default_rng(0).uniform([[0.2], [-0.3]], [[0.5], [0.1]], (2, 200))
    folding, some = Folding(FarField(aperture, u, v)), slice(50, 120)
    u, v, radiator = u[some], v[some], folding.radiator(FarField(aperture, u[some], v[some]))
    parts = [slice(0, 1), slice(1, 207), slice(207, len(elements))]
    folders = [folding.folder(part) for part in parts]
    sources, field = noise(1, 2, 4 * (1 + shifted), len(elements)), noise(2, 2, 2, len(u))

    places = np.column_stack([elements.x_mm, elements.y_mm]) + aperture.offsets_mm[:, None]
    waves = np.exp(1j * wavenumber(28.0) * places @ [u, v])
    matrix = np.einsum("poi,tik,snt->potskn", aperture.receive, aperture.weights(u, v), waves)
    matrix = matrix.reshape(*field.shape, *sources.shape[1:])

    block = sum(each.forward(sources[..., part].copy()) for each, part in zip(folders, parts, strict=True))
    assert error(radiator.forward(block), np.einsum("potcn,pcn->pot", matrix, sources)) < 1e-6
    back = np.concatenate([each.adjoint(radiator.adjoint(field)) for each in folders], axis=2)
    assert error(back, np.einsum("potcn,pot->pcn", matrix.conj(), field)) < 1e-6

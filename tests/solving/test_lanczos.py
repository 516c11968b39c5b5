"""The Krylov space against `eigh`."""

import numpy as np
import pytest
import torch

from rsto_torch.solving import _lanczos


@pytest.mark.parametrize("kept", [2**23, 0], ids=["stored", "found again"])
def test_the_softest_direction_is_the_lowest_eigenvector(kept, monkeypatch):
    monkeypatch.setattr(_lanczos, "_KEPT", kept)
    rotation = torch.linalg.qr(torch.randn(60, 60).double()).Q
    values = torch.cat([torch.tensor([-1.0]), torch.linspace(1, 2, 59)]).double()
    matrix = rotation * values @ rotation.T
    space = _lanczos.Lanczos(matrix.mv, torch.clone, torch.randn(60).double(), 1e-15)
    while len(space.curvatures) < 12:
        assert space.grow()
    found = space.vector(np.eye(len(space.curvatures))[0])
    lowest = torch.linalg.eigh(matrix).eigenvectors[:, 0]
    assert abs(found @ lowest).item() == pytest.approx(1, abs=1e-10)

"""The Triton products, and the polar factor that is made of them, against float64."""

import pytest
import torch

from rsto_torch.kernels.reference.polar import LONGEST, MARGIN, polar
from rsto_torch.kernels.triton.products import product, square, symmetric
from tests.optim.step.test_mixed import hard_matrices


def integers(*shape, turned=False):
    """Small ones, whose products are exact in any order."""
    x = torch.randint(-2, 3, shape).half()
    return x.mT.contiguous().mT if turned else x


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("rows", "columns"), [(64, 64), (192, 128), (448, 320)])
def test_each_form_is_exact_on_integers(rows, columns, turned):
    x, y, added = (integers(2, rows, columns, turned=turned) for _ in range(3))
    small, identity = integers(2, columns, columns), torch.eye(columns)
    a, b = x.double(), y.double()
    gram = product(square(x, torch.float32), x.mT, x, 0.5, diagonal=3.0)
    assert torch.equal(gram.double(), a.mT @ a / 2 + 3 * identity)
    both = product(square(x), x.mT, x, diagonal=0.0, rests=(y.mT, y), leading=False)
    assert torch.equal(both.double(), a.mT @ b + b.mT @ a)
    expected = 2 * added.double() - a @ small.double()
    expected[0] = added[0]
    product(added, x, small, -1, added, 2, when=torch.tensor([False, True]))
    assert torch.equal(added.double(), expected)


def test_a_gram_matrix_of_halves_is_as_accurate_as_float32s():
    x = 256 * torch.linalg.qr(torch.randn(1, 1024, 128)).Q.contiguous()
    high, exact = x.half(), x.double().mT @ x.double()
    low = (x - high).half()
    found = product(square(x, torch.float32), high.mT, high, diagonal=0.0, rests=(low.mT, low))
    rough = product(square(x, torch.float32), high.mT, high, diagonal=0.0)
    assert (found - exact).norm() < 2 * (x.mT @ x - exact).norm() < (rough - exact).norm() / 50


@pytest.mark.parametrize("shape", [(64, 64), (128, 64), (64, 448)])
def test_the_polar_factor_on_hard_spectra(shape):
    matrices = hard_matrices(*sorted(shape, reverse=True))
    matrices = matrices if shape[0] >= shape[1] else matrices.mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True) / MARGIN
    found = polar(x.half().contiguous(), symmetric).double()
    assert torch.linalg.svdvals(found).max() < 1.2 < LONGEST
    left, values, right = torch.linalg.svd(x.double(), full_matrices=False)
    lengths = (left.mT @ found @ right.mT).diagonal(0, 1, 2)
    assert lengths[values > 0.005].min() > 0.68

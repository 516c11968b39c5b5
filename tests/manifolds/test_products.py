"""The folded and transposed products equal the plain ones."""

import pytest
import torch

import rsto_torch as rsto
from rsto_torch.manifolds._products import add_times, overlap, times

SHAPES = [(2, 256, 4), (1, 784, 10), (3, 258, 7), (2, 257, 8), (2, 260, 12), (2, 300, 13)]


def flipped(x, flip):
    return x.mT.contiguous().mT if flip else x


@pytest.mark.parametrize("flips", [(0, 0), (0, 1), (1, 0), (1, 1)])
@pytest.mark.parametrize("shape", SHAPES)
def test_products(shape, flips):
    x, v = (flipped(torch.randn(shape, dtype=torch.float64), flip) for flip in flips)
    small = flipped(torch.randn(shape[0], shape[2], shape[2], dtype=torch.float64), flips[1])
    torch.testing.assert_close(overlap(x, v), x.mT @ v)
    torch.testing.assert_close(overlap(x, x), x.mT @ x)
    torch.testing.assert_close(times(x, small), x @ small)
    expected = v - 0.5 * x @ small
    torch.testing.assert_close(add_times(v, x, small, -0.5, reuse=False), expected)
    torch.testing.assert_close(add_times(v, x, small, -0.5, reuse=True), expected)


def test_a_folded_projection_is_differentiable_after_a_step():
    w = rsto.StiefelParameter.random(256, 4, dtype=torch.float64)
    w.grad = torch.randn_like(w)
    with torch.inference_mode():
        rsto.RSGD([w], lr=0.1).step()
    u = torch.randn(256, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(w.manifold.proju, (w, u), fast_mode=True)

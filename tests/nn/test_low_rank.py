import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch.nn import LowRankLinear
from tests.manifolds.cases import orthonormality


def trained_linear(inputs, outputs):
    """Its singular values fall off, as a pretrained layer's do."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight /= torch.arange(1, inputs + 1).sqrt()
    return layer


@pytest.mark.parametrize("shape", [(20, 12), (12, 20)])
@pytest.mark.parametrize("rank", [1, 5, 12])
def test_from_linear_is_the_best_layer_of_its_rank(shape, rank):
    given, x = trained_linear(*shape), torch.randn(2, 7, shape[0])
    layer = LowRankLinear.from_linear(given, rank)
    values = torch.linalg.svdvals(given.weight)
    assert (layer.weight - given.weight).norm().item() == pytest.approx(
        values[rank:].norm().item(), abs=1e-5
    )
    torch.testing.assert_close(layer(x), x @ layer.weight.T + given.bias)
    assert max(orthonormality(layer.U), orthonormality(layer.V)) < 1e-5


def test_from_linear_keeps_the_dtype_the_freezing_and_the_random_numbers():
    given = nn.Linear(9, 6, bias=False, dtype=torch.bfloat16).requires_grad_(False)
    nn.init.zeros_(given.weight)
    state = torch.get_rng_state()
    layer = LowRankLinear.from_linear(given, 2)
    assert (
        layer.bias is None and not layer.weight.any() and torch.equal(state, torch.get_rng_state())
    )
    assert all(p.dtype is torch.bfloat16 and not p.requires_grad for p in layer.parameters())
    assert rsto.constraints(layer).keys() == {"U", "V"}


def test_a_new_one_varies_as_a_new_linear_does():
    x = torch.randn(2000, 64)
    assert LowRankLinear(64, 96, 8)(x).std().item() == pytest.approx(
        nn.Linear(64, 96)(x).std().item(), 0.1
    )


def test_training_reaches_the_truncated_svd():
    target, layer = trained_linear(16, 10).weight.detach() * 4, LowRankLinear(16, 10, 3, bias=False)
    optimizer = rsto.RiemannianMuon(layer, total_steps=400)
    for _ in range(400):
        optimizer.zero_grad()
        (loss := (layer.weight - target).square().sum()).backward()
        optimizer.step()
    assert loss < 1.01 * torch.linalg.svdvals(target)[3:].square().sum()


def test_a_compressed_model_is_fine_tuned_and_a_new_one_is_not():
    layers = nn.Sequential(
        *(LowRankLinear.from_linear(trained_linear(64, 64), 8) for _ in range(3))
    )
    for given in layers, layers.parameters():
        assert rsto.RiemannianMuon(given, total_steps=100).param_groups[0]["lr"] <= 0.002
    new = rsto.RiemannianMuon(LowRankLinear(64, 64, 8), total_steps=100)
    assert new.param_groups[0]["lr"] == 0.06


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: LowRankLinear(4, 6, 5), ValueError, "from 1 to 4"),
        (lambda: LowRankLinear(4, 6, 0.5), TypeError, "whole number"),
        (lambda: LowRankLinear.from_linear(nn.Conv1d(2, 2, 1), 1), TypeError, "not a Conv1d"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()

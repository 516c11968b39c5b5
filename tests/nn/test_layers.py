import copy
import pickle
from functools import partial

import pytest
import torch

import rsto_torch as rsto
from rsto_torch.nn import BiMap, OrthogonalConv2d, OrthogonalLinear

LAYERS = {
    "wide": partial(OrthogonalLinear, 12, 5),
    "tall": partial(OrthogonalLinear, 5, 12, bias=False),
    "conv": partial(OrthogonalConv2d, 4, 6, 3),
    "tall conv": partial(OrthogonalConv2d, 1, 16, (3, 2)),
    "grouped conv": partial(OrthogonalConv2d, 4, 6, 3, groups=2),
    "bimap": partial(BiMap, 7, 4),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def assert_orthonormal(layer, atol=1e-5):
    assert isinstance(layer.weight, rsto.StiefelParameter)
    assert layer.weight.manifold.ndim == layer.weight.ndim
    values = torch.linalg.svdvals(layer.weight.detach().flatten(1).double())
    assert (values - 1).abs().max() < atol


@every_layer
@pytest.mark.parametrize(
    ("dtype", "atol"), [(torch.float32, 1e-5), (torch.float64, 1e-13), (torch.bfloat16, 1e-2)]
)
def test_starts_on_the_manifold(make, dtype, atol):
    layer = make(dtype=dtype)
    assert {p.dtype for p in layer.parameters()} == {dtype}
    assert_orthonormal(layer, atol)


@pytest.mark.parametrize(
    ("ours", "theirs", "arguments", "shape"),
    [
        (OrthogonalLinear, torch.nn.Linear, (6, 3), (2, 6)),
        (OrthogonalConv2d, torch.nn.Conv2d, (4, 6, 3, 2, 1), (2, 4, 8, 8)),
    ],
)
def test_is_torchs_layer_with_the_same_checkpoint(ours, theirs, arguments, shape):
    layer, plain, x = ours(*arguments), theirs(*arguments), torch.randn(shape)
    plain.load_state_dict(layer.state_dict())
    assert isinstance(layer, theirs)
    assert torch.equal(layer(x), plain(x))


@every_layer
def test_reset_draws_anew_in_place_and_keeps_a_chosen_retraction(make):
    layer = rsto.constrain(make(), "weight", rsto.Stiefel(retraction="cayley"))
    weight, before = layer.weight, layer.weight.detach().clone()
    layer.reset_parameters()
    assert layer.weight is weight
    assert not torch.allclose(weight, before)
    assert weight.manifold.retraction == "cayley"
    assert_orthonormal(layer)


@every_layer
@pytest.mark.parametrize("fill", ["reset", "load", "assign"])
def test_built_on_the_meta_device(make, fill, device):
    with torch.device("meta"):
        assert make().weight.is_meta
    layer = make(device="meta")
    model = torch.nn.Sequential(layer)
    assert layer.weight.is_meta
    if fill != "assign":
        model.to_empty(device=device)
    if fill == "reset":
        layer.reset_parameters()
    else:
        model.load_state_dict(torch.nn.Sequential(make()).state_dict(), assign=fill == "assign")
    assert_orthonormal(layer)


@every_layer
def test_copies_keep_the_geometry(make):
    layer = make()
    for other in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), make().double():
        assert_orthonormal(other)


@every_layer
def test_a_step_along_the_manifold_keeps_the_layers_own_matrix_orthonormal(make):
    layer = make()
    weight, manifold = layer.weight, layer.weight.manifold
    with torch.no_grad():
        weight.copy_(manifold.retr(weight, manifold.proju(weight, torch.randn_like(weight))))
    assert_orthonormal(layer)


@pytest.mark.parametrize(
    "make", [partial(rsto.nn.LowRankLinear, 6, 4, 2), partial(rsto.nn.LipschitzConv2d, 2, 12, 3, 2)]
)
def test_a_layer_of_several_factors_keeps_them_constrained(make, device):
    layer, late = make(), make(device="meta").to_empty(device=device)
    late.reset_parameters()
    assigned = make(device="meta")
    assigned.load_state_dict(layer.state_dict(), assign=True)
    for other in late, assigned, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer).double():
        assert rsto.constraints(other) == rsto.constraints(layer) != {}
        for p in (p for p in other.parameters() if hasattr(p, "manifold")):
            assert p.manifold.check_point_on_manifold(p.float())
        assert other is late or torch.allclose(other.weight.float(), layer.weight, atol=1e-6)

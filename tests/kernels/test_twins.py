"""Each Triton kernel against its reference, and against the general step in float64."""

from unittest import mock

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

import rsto_torch as rsto
from rsto_torch.kernels.reference import polar
from rsto_torch.optim._engine import plan
from rsto_torch.optim.rules import orthogonal
from tests.kernels.kit import CAPTURED, LEARNT, draws, exact, gap, route, stepped, weights
from tests.optim.step.test_mixed import distance

SPHERES = [LEARNT, rsto.Sphere(None, None), rsto.Sphere(None, 2.0)]
SPHERES += [rsto.Sphere(dim, radius) for dim in (0, 1) for radius in (1.0, "learn")]
FRAMES = [rsto.Stiefel(), rsto.Stiefel(scale=0.5), rsto.Stiefel(scale="learn"), rsto.Grassmann()]
sides = st.sampled_from([2, 3, 7, 16, 33, 48, 65, 130])
shapes = st.tuples(sides, sides).filter(lambda shape: shape[0] != shape[1])
dtypes = st.sampled_from([torch.float32, torch.bfloat16, torch.float16])
options = st.builds(
    lambda *chosen: {key: value for each in chosen for key, value in each.items()},
    st.sampled_from([{}, CAPTURED, dict(CAPTURED, lr="tensor"), dict(on_nonfinite="ignore")]),
    st.sampled_from([{}, dict(maximize=True, max_grad_norm=0.5)]),
    st.sampled_from([{}, *(dict(weight_decay=0.3, decoupled_weight_decay=d) for d in (0, 1))]),
)


def by_svd(matrices, *_):
    """What the kernels' iteration does in exact arithmetic, to each singular value."""
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True) / polar.MARGIN
    oblong, quintics = max(matrices.shape[1:]) >= 2 * values.shape[1], iter(polar._QUINTICS)
    for ridge, shortfalls in polar._RUNS[torch.float16] if oblong else [(0, [1] * 5)]:
        squares = values**2 + ridge
        for shortfall, (a, b, c) in zip(shortfalls, quintics, strict=False):
            factor = (a + b * squares + c * squares**2) / shortfall
            values, squares = values * factor, squares * factor**2
    return left * values[:, None] @ right


def drawn(count):
    """A failure is not shrunk, which would take minutes in the interpreter."""
    return settings(max_examples=count, phases=[Phase.generate])


def compare(kind, start, options, near, far, steps=2):
    """Within ``near`` of the reference, state and all, and within ``far`` of float64."""
    gradients = draws(start, steps)
    options = options | ({"lr": torch.tensor(0.03)} if "lr" in options else {})
    with route("triton"):
        found = stepped(kind, start, gradients, **options)
    with route("reference"):
        expected = stepped(kind, start, gradients, **options)
    assert gap(found, expected, start) < near and found.steps == steps
    for (p, own), other in zip(found.state.items(), expected.state.values(), strict=True):
        assert own.keys() == other.keys()
        assert all((own[key] - other[key]).norm() <= near * other[key].norm() for key in own)
        assert torch.equal(p, own.get("master", p).to(p.dtype))
    with mock.patch.object(orthogonal, "orthogonalize", by_svd):
        precise = stepped(kind, start, gradients, double=True, fused=False, **options)
    assert gap(found, precise, start) < far
    return found


def check_sizes(found, start, manifold):
    for x, before in zip(exact(found), start, strict=True):
        if isinstance(manifold, rsto.Sphere):
            norms = x.norm(dim=manifold.dim), before.double().norm(dim=manifold.dim)
            wanted = norms[1] if manifold.radius is None else manifold.radius
            assert manifold.radius == "learn" or (norms[0] / wanted - 1).abs().max() < 5e-7
        else:
            assert distance(x * min(x.shape) ** 0.5 / x.norm()) < 1e-5


@pytest.mark.parametrize("manifold", SPHERES + FRAMES, ids=str)
@drawn(3)
@given(shape=shapes, dtype=dtypes, options=options)
def test_muon(manifold, shape, dtype, options):
    torch.manual_seed(0)
    start = weights(manifold, shape, dtype, count=1 + (manifold in SPHERES))
    check_sizes(compare(rsto.RiemannianMuon, start, options, 0.03, 0.06), start, manifold)


@pytest.mark.parametrize("dim", [0, 1])
@pytest.mark.parametrize("rule", ["adam", "amsgrad", "angular"])
@drawn(3)
@given(shapes, dtypes, options, st.sampled_from([1.5, None]))
def test_adam_on_rows_and_columns(dim, rule, shape, dtype, options, radius):
    torch.manual_seed(0)
    kind, own = rsto.RiemannianAdam, dict(amsgrad=rule == "amsgrad", betas=(0.8, 0.5))
    kind, own = (
        (rsto.RiemannianMuon, dict(orthogonalize=False)) if rule == "angular" else (kind, own)
    )
    start = weights(manifold := rsto.Sphere(dim, radius), shape, dtype)
    far = 1e-3 if dtype is torch.float32 else 0.2  # a rounded start is off its sphere
    check_sizes(compare(kind, start, options | own, 1e-3, far, steps=3), start, manifold)


@pytest.mark.filterwarnings("ignore:RiemannianMuon")
@drawn(8)
@given(st.lists(st.sampled_from([1, 3, 64, 4096, 9001]), min_size=1, max_size=5), dtypes, options)
def test_plain_adam(lengths, dtype, options):
    torch.manual_seed(0)
    dtype = torch.bfloat16 if dtype is torch.float16 else dtype
    start = [nn.Parameter(torch.randn(length).to(dtype)) for length in lengths]
    own = dict(amsgrad=len(lengths) % 2 == 0, betas=(0.8, 0.5))
    compare(rsto.RiemannianAdam, start, options | own, 1e-4, 1e-4, steps=3)


def test_plain_adam_is_torchs_adamw():
    start, options = weights(None, (70, 90)), dict(weight_decay=0.1, betas=(0.9, 0.999))
    with route("triton"):
        ours = dict(decoupled_weight_decay=True, **options)
        found = stepped(rsto.RiemannianAdam, start, gradients := draws(start, 3), **ours)

    def adamw(params, precision, **given):
        return torch.optim.AdamW(params, **given)

    assert gap(found, stepped(adamw, start, gradients, double=True, **options), start) < 1e-5


HEADS = rsto.Blocks(rsto.Stiefel(scale="learn"), 2, dim=1)
LAYOUTS = {
    "experts": (rsto.Sphere((1, 2), "learn"), (3, 20, 30)),
    "a batch of frames": (rsto.Stiefel(), (2, 20, 7)),
    "rotations": (rsto.Rotation(), (9, 9)),
    "blocks of rows": (rsto.Blocks(LEARNT, [5, 5, 11]), (21, 24)),
    "heads and values": (rsto.Blocks([HEADS, rsto.Sphere(0, "learn")], 2, dim=1), (20, 36)),
    "halves of experts": (rsto.Blocks(rsto.Sphere((-2, -1), None), 2, dim=-1), (2, 12, 16)),
    "a cut batch": (rsto.Blocks(rsto.Stiefel(), 2, dim=-3), (2, 6, 4)),
    "groups of channels": (rsto.Blocks(LEARNT, 2, dim=1), (6, 4, 3, 3)),
    "filters": (rsto.Sphere((1, 2, 3), "learn"), (10, 4, 3, 3)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_stacks_and_blocks_in_several_batches(layout, monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**10)
    start = weights(*LAYOUTS[layout], count=1)
    compare(rsto.RiemannianMuon, start, {}, 0.03, 0.06)


@pytest.mark.parametrize("manifold", [LEARNT, rsto.Stiefel()], ids=str)
def test_a_convolution_whose_channels_come_last(manifold):
    layer = rsto.constrain(nn.Conv2d(4, 10, 3, bias=False), "weight", manifold, pretrained=False)
    start = [layer.to(memory_format=torch.channels_last).weight]
    found = compare(rsto.RiemannianMuon, start, {}, 0.03, 0.06)
    assert found.param_groups[0]["params"][0].stride() == start[0].stride() != (36, 9, 3, 1)


@pytest.mark.slow
def test_matrices_that_take_several_tiles():
    start = weights(rsto.Stiefel(), (270, 650), count=1)
    check_sizes(compare(rsto.RiemannianMuon, start, {}, 0.03, 0.06, steps=1), start, FRAMES[0])


@pytest.mark.parametrize("manifold", [rsto.Sphere(None, None), *FRAMES[::3]], ids=str)
def test_a_tangent_part_is_resolved_beside_a_far_longer_normal_one(manifold):
    (w,) = start = weights(manifold, (48, 20), count=1)
    tangent = manifold.proju(w.detach(), torch.randn(48, 20))
    normal = w.detach() * tangent.norm() / w.detach().norm()
    with route("triton"):
        alone, beside, only = (
            stepped(rsto.RiemannianMuon, start, [[gradient]])
            for gradient in (tangent, tangent + 1e4 * normal, normal)
        )
    assert gap(beside, alone, start) < 0.03
    assert (exact(only)[0] - w).abs().max() < 1e-6


@pytest.mark.parametrize("manifold", [LEARNT, rsto.Sphere(1, None), rsto.Stiefel()], ids=str)
@pytest.mark.parametrize("size", [0.0, 1e-12])
def test_a_weight_without_a_gradient_rests(manifold, size):
    start = weights(manifold, (16, 24), count=1)
    first, noise = draws(start, 2)
    with route("triton"):
        before = stepped(rsto.RiemannianMuon, start, [first])
        after = stepped(rsto.RiemannianMuon, start, [first, [size * noise[0]]])
    assert gap(after, before, start) < 1e-4


@pytest.mark.parametrize("lr", [0.015, 0.2, 0.6, 30.0])
def test_orthonormal_matrices_stay_so_however_long_a_captured_step(lr):
    start, options = weights(rsto.Stiefel(), (40, 16), count=1), CAPTURED
    with route("triton"):
        lr = lr if lr < 0.24 else torch.tensor(lr)
        found = stepped(rsto.RiemannianMuon, start, draws(start, 3), lr=lr, **options)
    assert found.steps == 3 and distance(exact(found)[0]) < 2 * 16 * torch.finfo(torch.float32).eps

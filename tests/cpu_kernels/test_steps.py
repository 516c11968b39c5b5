"""Whole steps with ``fused=None`` equal those with ``fused=False``, which is the reference."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.marks import since
from tests.optim.kit import ALL, PAIRED, Run, assert_same, build, through_a_file

pytestmark = [
    pytest.mark.filterwarnings("ignore:RiemannianMuon found no"),
    since("2.13", "the kernels"),
]


class Operations(TorchDispatchMode):
    """The operations that are no views, and the most entries in a new tensor."""

    def __init__(self):
        super().__init__()
        self.names, self.shapes, self.largest = [], [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        if not function.is_view and function.namespace == "aten":
            self.names.append(name)
            self.shapes.append(getattr(args[0], "shape", None) if args else None)
            if torch.is_tensor(result) and not name.endswith("_"):
                self.largest = max(self.largest, result.numel())
        return result


def parameters(penalised):
    made = [(rsto.Stiefel(), shape) for shape in [(9, 3), (9, 3), (5, 20), (2, 40, 10), (3, 3)]]
    made += [(rsto.Rotation(), (2, 3, 3)), (geoopt.Sphere(), (4, 6)), (rsto.Sphere(0), (4, 6))]
    if not penalised:
        made += [(rsto.Grassmann(transport=way), (12, 5)) for way in ("projection", "parallel")]
        made += [(rsto.SPD(way), (2, 4, 4)) for way in ("bounded", "exp")]
        made += [(rsto.Stiefel("cayley"), (6, 2))]
    params = [rsto.ManifoldParameter(m.random(*shape, dtype=torch.float64), m) for m, shape in made]
    params[1].data = params[1].data.T.contiguous().T
    return params + [nn.Parameter(torch.randn(s, dtype=torch.float64)) for s in [(), (3,), (3,)]]


def trained(name, params, fused, steps=6, **options):
    params, generator = copy.deepcopy(params), torch.Generator().manual_seed(0)

    def closure():
        for p in params:
            noise = torch.randn(
                p.shape, dtype=p.dtype, generator=generator.manual_seed(optimizer.steps)
            )
            p.grad = (p.detach() + 0.3 * noise).sin()

    optimizer = build(name, params, closure, fused=fused, **options)
    for _ in range(steps):
        optimizer.step(closure)
    saved = optimizer.state_dict()
    return [p.detach() for p in params], saved["state"], saved["tuning"]


METHODS = [
    *((name, {}) for name in ALL),
    *((name, {"lr": "auto"}) for name in PAIRED),
    ("RSGD", dict(lr=30.0, weight_decay=0.01, decoupled_weight_decay=True, maximize=True)),
    ("RSGD", dict(precondition="adam", betas=(0.5, 0.9), momentum=0.0)),
    ("RSVRG", dict(precondition="orthogonal", max_grad_norm=1.0)),
    ("RiemannianAdam", dict(on_nonfinite="ignore", weight_decay=0.1, decoupled_weight_decay=True)),
]


@pytest.mark.filterwarnings("ignore:The closure draws")
@pytest.mark.parametrize(("name", "options"), METHODS, ids=str)
def test_every_method(target, name, options):
    params = parameters("Prox" in name or options.get("lr") == 30)
    steps = 2 if options.get("lr") == 30 else 6
    fused, eager = (trained(name, params, way, steps, **options) for way in (None, False))
    for result in (fused, eager):  # where a multiplier has no curvature, it is not unique
        for state in result[1].values():
            state.pop("multiplier", None)
    assert_same(fused, eager, 1e-9)


SPHERES = [((300, 257), -1), ((70, 1100), 0), ((300, 257), None), ((128, 33, 4, 4), (1, 2, 3))]
SPANNED = [
    ("RiemannianAdam", dict(weight_decay=0.1)),
    ("RSGD", dict(nesterov=True, max_grad_norm=50.0)),
    ("RSGD", dict(momentum=0.0, lr=100.0)),
    ("RSGD", dict(dampening=0.3, maximize=True)),
    ("RiemannianAdam", dict(amsgrad=False, maximize=True, max_grad_norm=1.0)),
]


@pytest.mark.parametrize(("shape", "dim"), SPHERES, ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("radius", [2.0, None])
def test_large_spheres(target, shape, dim, dtype, radius):
    w = rsto.SphereParameter(torch.randn(shape, dtype=dtype), dim, radius, project=True)
    for name, options in SPANNED:
        fused, eager = (trained(name, [w], way, 3, **options) for way in (None, False))
        torch.testing.assert_close(fused, eager, rtol=1e-4, atol=300 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("shape", "dim"), SPHERES[:3], ids=str)
def test_a_large_sphere_steps_in_place_resumes_and_fails_safely(shape, dim):
    w = rsto.SphereParameter.random(*shape, dim=dim)
    optimizer, start = rsto.RiemannianAdam([w], 0.01), w.detach().clone()
    w.grad = 3 * start
    optimizer.step()
    assert_same(w.detach(), start, 1e-7)
    w.grad = torch.randn_like(w)
    with Operations() as operations:
        optimizer.step()
    assert operations.largest < w.numel() / 4 and (w - start).norm() > 1e-3
    twin = rsto.RiemannianAdam([copied := copy.deepcopy(w)])
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    copied.grad = w.grad.clone()
    w.grad[1, 1] = torch.inf
    with pytest.raises(FloatingPointError, match="gradient is not finite"):
        optimizer.step()
    w.grad = copied.grad
    optimizer.step(), twin.step()
    assert_same([w, optimizer.state_dict()], [copied, twin.state_dict()])


@pytest.mark.parametrize("name", ["RiemannianAdam", "RiemannianMuon", "RSGD"])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_plain_parameters_are_stepped_in_place_by_one_kernel(name, layout):
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Conv2d(8, 8, 3), nn.Conv2d(8, 8, 3))
    model.to(memory_format=layout)(torch.randn(1, 3, 7, 7)).sum().backward()
    decay = dict(weight_decay=0.1, decoupled_weight_decay=False)
    (optimizer := build(name, model.parameters(), **decay)).step()
    with Operations() as operations:
        optimizer.step()
    assert operations.largest <= 1
    assert [name for name in operations.names if name != "full"] in (
        ["_fused_adam_"],
        ["_fused_sgd_"],
    )


@pytest.mark.parametrize("name", ["RiemannianAdam", "RSGD"])
@pytest.mark.parametrize("spoiled", ["value", "state", "huge gradient"])
def test_what_is_not_plainly_safe_takes_the_general_step(name, spoiled):
    outcomes = []
    for fused in (None, False):
        w = nn.Parameter(torch.ones(3))
        optimizer = build(name, [w], fused=fused, on_nonfinite="skip")
        w.grad = torch.ones(3)
        optimizer.step()
        state = optimizer.state[w]
        if spoiled == "state":
            state.update({key: state[key] * torch.inf for key in state.keys() - {"step"}})
        else:
            (w.data if spoiled == "value" else w.grad)[0] = (
                torch.inf if spoiled == "value" else 1e16
            )
        optimizer.step()
        outcomes.append((w.detach(), optimizer.skipped_steps))
    torch.testing.assert_close(*outcomes)
    assert outcomes[0][1] == (spoiled != "huge gradient")


@pytest.mark.parametrize("fused", [None, False])
def test_one_long_move_is_repeated_alone(fused):
    params = [rsto.StiefelParameter.random(20, 6) for _ in range(8)]
    for p in params:
        p.grad = 0.01 * torch.randn(20, 6)
    params[5].grad = 1e4 * torch.randn(20, 1).expand(20, 6).clone()
    with Operations() as operations:
        rsto.RSGD(params, 1.0, fused=fused).step()
    pairs = zip(operations.names, operations.shapes, strict=True)
    assert [shape for name, shape in pairs if name == "linalg_qr"] == [(1, 20, 6)]
    assert all((p.T @ p - torch.eye(6)).abs().max() < 1e-5 for p in params)


def test_the_temporaries_of_large_weights_do_not_add_up():
    params = [rsto.StiefelParameter.random(256, 256) for _ in range(3)]
    for p in params:
        p.grad = torch.randn_like(p)
    expected = copy.deepcopy(params)
    with Operations() as operations:
        rsto.RiemannianMuon(params).step()
    assert operations.largest == 256 * 256
    for p, alone in zip(params, expected, strict=True):
        alone.grad = p.grad
        rsto.RiemannianMuon([alone]).step()
        assert torch.equal(p, alone)
    params[2].grad[0, 0] = torch.nan
    with pytest.raises(FloatingPointError, match="param2.*gradient is not finite"):
        rsto.RiemannianMuon(params).step()
    assert_same(params, expected)


@pytest.mark.parametrize("name", ALL)
def test_autograd_sees_the_writes(name):
    params = [
        *(rsto.StiefelParameter.random(4, 2) for _ in range(2)),
        rsto.SphereParameter.random(256, 256),
        nn.Parameter(torch.ones(2)),
    ]

    def closure():
        sum(p[0].sum() for p in params).backward()

    optimizer = build(name, params, closure)
    for _ in range(2):
        losses = [p.square().sum() for p in params]
        optimizer.step(closure)
        for loss in losses:
            with pytest.raises(RuntimeError, match="modified by an inplace operation"):
                loss.backward()


NARROW = [((5, 3, 3), 70), ((9, 4), 1), ((4, 9), 3), ((2, 70, 10), 2), ((17, 33), 2)]


@pytest.mark.parametrize(("shape", "count"), NARROW, ids=str)
@pytest.mark.parametrize("manifold", [rsto.Stiefel(), rsto.Grassmann()], ids=str)
def test_a_step_on_narrow_matrices_is_one_call(target, shape, count, manifold):
    if isinstance(manifold, rsto.Grassmann) and shape[-1] == shape[-2]:
        manifold = rsto.Rotation()
    points = (manifold.random(*shape, dtype=torch.float64) for _ in range(count))
    params = [rsto.ManifoldParameter(point, manifold) for point in points]
    for name, options in [
        *SPANNED[:1],
        ("RiemannianAdam", dict(amsgrad=False, maximize=True)),
        ("RSGD", dict(nesterov=True, weight_decay=0.1)),
        ("RSGD", dict(dampening=0.3, maximize=True)),
        ("RSGD", dict(momentum=0.0)),
    ]:
        assert_same(*(trained(name, params, way, 3, **options) for way in (None, False)), 1e-12)
        for p in params:
            p.grad = torch.randn_like(p) / 10
        (optimizer := build(name, params, **options)).step()
        with Operations() as operations:
            optimizer.step()
        assert operations.names == []
        optimizer.zero_grad()


@pytest.mark.parametrize("name", ["RiemannianAdam", "RSGD"])
@pytest.mark.parametrize("manifold", [rsto.Stiefel(), rsto.Sphere()], ids=str)
@pytest.mark.parametrize("spoiled", ["strided", "sparse", "nan", "state", "gaps in the state"])
def test_what_a_whole_step_cannot_take_goes_to_the_general_one(name, manifold, spoiled):
    outcomes = []
    for fused in (None, False):
        torch.manual_seed(0)
        w = rsto.ManifoldParameter(manifold.random(128, 32, dtype=torch.float64), manifold)
        optimizer = build(name, [w], fused=fused, on_nonfinite="skip")
        w.grad = torch.randn_like(w) / 10
        optimizer.step()
        state = optimizer.state[w]
        key = "exp_avg_sq" if name == "RiemannianAdam" else "momentum_buffer"
        if spoiled == "state":
            state[key].fill_(-1 if name == "RiemannianAdam" else torch.inf)
        elif spoiled == "gaps in the state":
            state[key] = torch.stack([state[key]] * 2, -1)[..., 0]
        elif spoiled == "nan":
            w.grad[-1, -1] = torch.nan
        else:
            w.grad = w.grad.to_sparse() if spoiled == "sparse" else w.grad.T.contiguous().T
        optimizer.step()
        outcomes.append((w.detach(), optimizer.state_dict()["state"], optimizer.skipped_steps))
    torch.testing.assert_close(*outcomes)
    assert outcomes[0][2] == (spoiled == "nan" or (spoiled, name) == ("state", "RSGD"))


def test_only_fused_false_uses_torchs_products():
    for fused in (None, True, False):
        run = Run("RSGD", fused=fused).train(1)
        with Operations() as operations:
            run.optimizer.step()
        assert ("bmm" in operations.names) == (fused is False)


@pytest.mark.parametrize("name", ALL)
def test_fused_true_says_when_it_cannot(name):
    ball = geoopt.ManifoldParameter(torch.zeros(2, 2), manifold=geoopt.PoincareBall())
    for p, cause in [
        (ball, "Poincare"),
        (rsto.StiefelParameter.random(3, 2, device="meta"), "meta"),
    ]:
        report = (
            pytest.warns(UserWarning) if name == "RiemannianAdam" else pytest.raises(ValueError)
        )
        with report as caught:
            build(name, [p], fused=True, **{"prox": None} if "Prox" in name else {})
        assert cause in str(caught[0].message if name == "RiemannianAdam" else caught.value)

"""Scaled matrices and blocks against the parameters that they stand for, and learnt sizes."""

import copy
import json
import math

import geoopt
import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch.optim._engine import plan
from tests.marks import since
from tests.monitor.support import read
from tests.optim.kit import ALL, assert_same, build, through_a_file
from tests.optim.step.test_distributed_checkpoint import carry

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
TURNING = [
    ("RiemannianMuon", {}),
    ("RiemannianMuon", dict(precondition="soap", weight_decay=0.1, decoupled_weight_decay=False)),
    ("RSVRG", dict(precondition="muon", betas=(0.5, 0.9))),
    ("RSRM", dict(precondition="soap", betas=(0.5, 0.9), max_grad_norm=0.1)),
    ("RProxSPB", dict(precondition="angular")),
    ("RiemannianMuon", dict(capturable=True, on_nonfinite="skip")),
]
FIXED = [(name, {}) for name in ALL] + [("RSVRG", dict(lr="auto", snapshot="centroid"))]
FIXED += [("RSPIDER", dict(precondition="adam", betas=(0.5, 0.9)))]


def holder(manifold, shape, dtype=torch.float64):
    torch.manual_seed(0)
    module = nn.ParameterDict({"w": 0.3 * torch.randn(shape, dtype=dtype)})
    return rsto.constrain(module, "w", manifold, pretrained=False)


class Fit:
    """Each entry has a loss of its own, whose phase depends on the step."""

    def __init__(self, name, params, phases, **options):
        self.params, self.phases = params, phases
        self.optimizer = build(name, params, lambda: self.backward(0), **options)

    def backward(self, batch):
        for p, phase in zip(self.params, self.phases, strict=True):
            p.grad = (p.detach() + phase * (1 + 0.1 * batch)).sin()

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.step(lambda: self.backward(self.optimizer.steps))
        return [p.detach().clone() for p in self.params]


def fused(size):
    """GPT-2's attention weight, for two heads of three columns."""
    heads, values = rsto.Stiefel(scale=size), rsto.Sphere(None, size)
    manifold = rsto.Blocks([rsto.Blocks(heads, 2, 1)] * 2 + [values], 3, dim=1)
    return manifold, [heads] * 4 + [values], lambda x: x.split([3, 3, 3, 3, 6], 1)


@pytest.mark.parametrize(
    ("name", "options", "size"),
    [(*case, "learn") for case in TURNING] + [(*case, 1.0) for case in FIXED],
    ids=str,
)
def test_each_block_steps_as_a_parameter_of_its_own(name, options, size, tmp_path):
    manifold, each, cut = fused(size)
    model, phases = holder(manifold, (6, 18)), torch.randn(6, 18, dtype=torch.float64)
    pairs = zip(cut(model.w.detach()), each, strict=True)
    apart = [rsto.ManifoldParameter(block.clone(), own) for block, own in pairs]
    expected = torch.cat(Fit(name, apart, cut(phases), **options).train(7), 1)
    (fit := Fit(name, [model.w], [phases], **options)).train(3)
    twins = [copy.deepcopy(model) for _ in range(2)]
    loaded, carried = (Fit(name, [twin.w], [phases], **options) for twin in twins)
    loaded.optimizer.load_state_dict(through_a_file(fit.optimizer.state_dict()))
    carry((model, fit.optimizer), (twins[1], carried.optimizer), tmp_path)
    assert_same(found := fit.train(4), [expected], 1e-7)
    assert_same([loaded.train(4), carried.train(4)], [found, found])


def test_geoopts_optimizer_steps_each_block_as_a_parameter_of_its_own():
    manifold, each, cut = fused(1.0)
    x, gradients = manifold.random(6, 18, dtype=torch.float64).detach(), torch.randn(3, 6, 18)
    whole = rsto.ManifoldParameter(x.clone(), manifold)
    apart = [rsto.ManifoldParameter(b.clone(), m) for b, m in zip(cut(x), each, strict=True)]
    optimizer = geoopt.optim.RiemannianSGD([whole, *apart], 0.1, momentum=0.5)
    for gradient in gradients.double():
        for p, part in zip([whole, *apart], [gradient, *cut(gradient)], strict=True):
            p.grad = part.clone()
        optimizer.step()
    assert_same(whole.detach(), torch.cat(apart, 1).detach(), 1e-12)
    u = manifold.proju(x, gradient)
    ends = [m.expmap(*pair) for m, *pair in zip(each, cut(x), cut(u), strict=True)]
    assert_same(manifold.expmap(x, u), torch.cat(ends, 1), 1e-12)
    assert_same(manifold.inner(x, u), u.square().sum(), 1e-12)


@pytest.mark.parametrize("precision", ["full", "mixed"])
def test_blocks_of_listed_sizes_in_pieces_and_under_the_monitor(precision, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "LEAST_BUDGET", 2**10)
    each = [rsto.Stiefel(scale=2.0), rsto.Sphere(-1, "learn"), rsto.Stiefel()]
    models = [holder(rsto.Blocks(each, [2, 3, 7]), (12, 5), torch.float32) for _ in range(4)]
    phases, start = torch.randn(12, 5), models[0].w.detach().split([2, 3, 7])
    apart = [rsto.ManifoldParameter(x.clone(), m) for x, m in zip(start, each, strict=True)]
    options = dict(precision=precision, fused=False)
    expected = torch.cat(Fit("RiemannianMuon", apart, phases.split([2, 3, 7]), **options).train(3))
    fit = Fit("RiemannianMuon", [model.w for model in models], [phases] * 4, **options)
    with rsto.TensorBoardMonitor(fit.optimizer, tmp_path, every=1):
        assert_same(fit.train(3), [expected] * 4, 1e-5 if precision == "full" else 2e-3)
    distances = [v for tag, v in read(tmp_path).items() if tag.startswith("manifold_distance")]
    assert len(distances) == 4 and all(max(each.values()) < 1e-5 for each in distances)


@pytest.mark.parametrize(
    "manifold", [fused("learn")[0], rsto.Stiefel(scale=0.5)], ids=["blocks", "scale"]
)
def test_they_are_described_and_reprojected(manifold):
    model = holder(manifold, (6, 18))
    plain = nn.ParameterDict({"w": model.w.detach().clone()})
    rsto.constrain(plain, saved := json.loads(json.dumps(rsto.constraints(model))))
    assert rsto.constraints(plain) == saved and torch.equal(plain.w, model.w)
    plain.w.data.add_(0.05 * torch.randn(6, 18))
    assert not manifold.check_point_on_manifold(plain.w)
    assert manifold.check_point_on_manifold(rsto.reproject(plain).w)
    assert (plain.w - model.w).abs().max() < 0.3
    tangent = manifold.proju(model.w, torch.randn_like(model.w))
    assert manifold.check_point_on_manifold(manifold.retr(model.w, tangent))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rsto.Blocks(rsto.SPD(), 2), "must be an instance of rsto.Stiefel"),
        (lambda: rsto.Blocks([rsto.Stiefel()], 2), "1 manifolds for 2 blocks"),
        (lambda: rsto.Blocks(rsto.Stiefel(), [2, 0]), "sizes="),
        (lambda: holder(rsto.Blocks(rsto.Stiefel(), 4), (6, 3)), "length of 6 .* no 4 equal"),
        (lambda: holder(rsto.Blocks(rsto.Stiefel(), 2, dim=2), (6, 3)), "no dim=2"),
        (lambda: holder(geoopt.Scaled(rsto.Sphere(-1, "learn")), (3,)), "nor a learnt size"),
        (lambda: rsto.Stiefel(scale=-1), "scale must be positive"),
        (lambda: rsto.Sphere(radius="learned"), "radius must be a number"),
        (lambda: rsto.Stiefel(scale=None).projx(torch.zeros(3, 2)), "no scale to keep"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    ("name", "options", "factor"),
    [("RiemannianMuon", {}, 1), ("RSGD", dict(precondition="angular", eps=0), 1), ("RSVRG", {}, 9)],
)
def test_a_scaled_matrix_steps_as_an_orthonormal_one_in_a_scaled_loss(name, options, factor):
    unit, scaled = holder(rsto.Stiefel(), (7, 3)).w, holder(rsto.Stiefel(scale=3), (7, 3)).w
    target = torch.randn(7, 3, dtype=torch.float64)
    for w, scale, lr in ((unit, 3, 0.02), (scaled, 1, 0.02 * factor)):

        def closure():
            (scale * w - target).pow(4).mean().backward()

        optimizer = build(name, [w], closure, lr=lr, **options)
        for _ in range(5):
            optimizer.step(closure)
    assert_same(scaled.detach(), 3 * unit.detach(), 1e-10)


def test_a_scale_that_nothing_remembers_does_not_creep():
    w = holder(rsto.Stiefel(scale=None), (3, 20, 8), torch.float32).w
    torch.manual_seed(0)
    noise = torch.linalg.svdvals(0.3 * torch.randn(3, 20, 8)).square().mean(1, keepdim=True).sqrt()
    optimizer = rsto.RSGD([w], 0.01)
    for gradient in torch.randn(2000, 3, 20, 8):
        w.grad = gradient
        optimizer.step()
    assert_same(torch.linalg.svdvals(w.detach()) / noise, torch.ones(3, 8), 2e-5)


@pytest.mark.parametrize("size", [0.05, 20.0])
@pytest.mark.parametrize(
    "manifold",
    [rsto.Stiefel(scale="learn"), rsto.Sphere(None, "learn"), rsto.Sphere(0, "learn")],
    ids=str,
)
def test_a_learnt_size_finds_the_best_one(manifold, size):
    model = holder(manifold, (8, 4), torch.float32)
    target = size * rsto.Stiefel().random(8, 4).detach()
    optimizer = rsto.RiemannianMuon(model.parameters(), total_steps=400)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 400)
    for _ in range(400):
        optimizer.step(lambda: (model.w - target).square().sum().backward())
        schedule.step()
    assert (model.w - target).norm() < 0.01 * target.norm() and list(model.state_dict()) == ["w"]


@pytest.mark.parametrize(
    "options", [{}, dict(maximize=True, weight_decay=3.0, decoupled_weight_decay=False)]
)
def test_the_step_in_place_learns_the_same_radius(options):
    start, phases = holder(rsto.Sphere(None, "learn"), (24, 8), torch.float32).w, torch.randn(24, 8)
    quick, general = (
        Fit(
            "RiemannianMuon",
            [copy.deepcopy(start)],
            [phases],
            precision="mixed",
            fused=on,
            **options,
        )
        for on in (None, False)
    )
    (found,), (expected,) = quick.train(6), general.train(6)
    assert abs(math.log(expected.norm() / start.detach().norm())) > 0.05
    assert found.norm().item() == pytest.approx(expected.norm().item(), 2e-3)
    shapes = [
        {k: v.shape for k, v in each.optimizer.state[each.params[0]].items()}
        for each in (quick, general)
    ]
    assert shapes[0] == shapes[1]


ROUTES = [dict(precision="full"), dict(precision="mixed"), dict(precision="mixed", fused=False)]


@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_a_learnt_sphere_turns_along_the_polar_factor_of_the_plain_momentum(route):
    """The gradients share four directions, so a projection would fill the other 28 with W."""
    w = holder(rsto.Sphere(None, "learn"), (48, 32), torch.float32).w
    optimizer, estimate, last = rsto.RiemannianMuon([w], 0.02, **route), None, None
    rows = torch.linalg.qr(torch.randn(32, 4)).Q
    for _ in range(3):
        before = w.detach().clone()
        w.grad = (before + 0.1 * torch.randn(48, 32)) @ rows @ rows.T
        if estimate is None:
            estimate = w.grad
        else:
            estimate = 0.1 * w.grad + 0.9 * (estimate + 0.1 * (w.grad - last))
        last = w.grad
        optimizer.step()
        left, _, right = torch.linalg.svd(estimate)
        unit = before / before.norm()
        found, expected = w.detach() - before, -left[:, :4] @ right[:4]
        found, expected = (v - unit * (unit * v).sum() for v in (found, expected))
        # Singular values from 0.68 to 1.21 give 0.96. bfloat16's rounding is amplified besides.
        least = 0.96 if route["precision"] == "full" else 0.8
        assert torch.cosine_similarity(found.flatten(), expected.flatten(), 0) > least


@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_a_loss_of_the_radius_alone_turns_nothing(route):
    w = holder(rsto.Sphere(None, "learn"), (48, 32), torch.float32).w
    start, optimizer = w.detach().clone(), rsto.RiemannianMuon([w], **route)
    for _ in range(5):
        w.grad = -3 * w.detach()
        optimizer.step()
    assert (growth := w.detach().norm() / start.norm()) > 1.05
    assert_same(w.detach(), growth * start, 1e-5)


@pytest.mark.parametrize("name", [name for name in ALL if name != "RiemannianMuon"])
def test_a_method_that_cannot_learn_a_size_refuses_by_name(name):
    w = holder(fused("learn")[0], (6, 18)).w
    with pytest.raises(
        ValueError, match=f"{name.replace('one_pass', 'RSRM')} cannot train the learnt"
    ):
        build(name, [w], lambda: None)
    with pytest.raises(ValueError, match="minimize cannot train the learnt"):
        rsto.minimize(lambda: w.sum(), [w])


@pytest.mark.parametrize(
    "manifold",
    [rsto.Stiefel(scale=2), rsto.Blocks(rsto.Stiefel(scale=2), 2)],
    ids=["scale", "blocks"],
)
def test_minimize_finds_the_nearest_point(manifold):
    w, target = holder(manifold, (8, 3)).w, torch.randn(8, 3, dtype=torch.float64)
    rsto.minimize(lambda: (w - target).square().sum(), [w])
    blocks = target.view(getattr(manifold, "sizes", 1), -1, 3)
    left, _, right = torch.linalg.svd(blocks, full_matrices=False)
    assert_same(w.detach(), 2 * (left @ right).view(8, 3), 1e-5)


def angles(before, after):
    return torch.cosine_similarity(before.flatten(-2), after.flatten(-2), -1).acos()


@pytest.mark.parametrize("precision", ["full", "mixed"])
@pytest.mark.parametrize("rule", ["muon", "soap"])
@pytest.mark.parametrize("rank", [1, 8, 32, 256])
def test_a_sphere_turns_by_lr_whatever_the_rank(rank, rule, precision):
    w = holder(rsto.Sphere(None, None), (256, 256), torch.float32).w
    before, w.grad = w.detach().double(), torch.randn(256, rank) @ torch.randn(rank, 256)
    rsto.RiemannianMuon([w], 0.02, precondition=rule, precision=precision).step()
    assert angles(before, w.detach().double()).item() == pytest.approx(
        0.02, 0.01 if precision == "full" else 0.1
    )


@pytest.mark.parametrize("rule", ["muon", "soap", "angular"])
def test_each_of_a_stack_of_experts_steps_as_a_parameter_of_its_own(rule):
    torch.manual_seed(0)
    start, phases = torch.randn(2, 4, 8, 12, dtype=torch.float64)
    start[0] /= 50
    stack = rsto.SphereParameter(start.clone(), (1, 2), "learn")
    apart = [rsto.SphereParameter(each.clone(), None, "learn") for each in start]
    expected = torch.stack(Fit("RSGD", apart, phases, precondition=rule).train(6))
    assert_same(Fit("RSGD", [stack], [phases], precondition=rule).train(6), [expected], 1e-6)


def test_the_filters_of_a_conv1d_stay_one_matrix():
    torch.manual_seed(0)
    layer = rsto.constrain(nn.Conv1d(3, 4, 2).double(), "weight", rsto.Sphere((1, 2)))
    rows, phases = rsto.SphereParameter(layer.weight.detach().flatten(1).clone()), torch.randn(4, 6)
    (expected,) = Fit("RiemannianMuon", [rows], [phases]).train(2)
    (found,) = Fit("RiemannianMuon", [layer.weight], [phases.view(4, 3, 2)]).train(2)
    assert_same(found.flatten(1), expected, 1e-12)


def test_soap_is_adam_in_the_eigenbases():
    """Algorithms 3 and 4 of Vyas et al., on a plain weight."""
    torch.manual_seed(0)
    w = nn.Parameter(torch.zeros(5, 5, dtype=torch.float64))
    optimizer = rsto.RSGD([w], 0.1, precondition="soap", betas=(0.9, 0.999), eps=1e-6)
    expected, mean, squares, left, right = torch.zeros(5, 5, 5, dtype=torch.float64)
    for t, g in enumerate(torch.randn(12, 5, 5, dtype=torch.float64), 1):
        w.grad = g
        optimizer.step()
        mean, left, right = mean.lerp(g, 0.1), left.lerp(g @ g.T, 0.05), right.lerp(g.T @ g, 0.05)
        if t == 1:
            bases = [torch.linalg.eigh(side).eigenvectors.flip(1) for side in (left, right)]
        for axis, side in enumerate((left, right) if t % 5 == 0 else ()):
            order = (bases[axis].T @ side @ bases[axis]).diag().argsort(descending=True)
            bases[axis] = torch.linalg.qr(side @ bases[axis][:, order]).Q
            squares = squares.index_select(axis, order)
        rotated, average = (bases[0].T @ each @ bases[1] for each in (g, mean))
        # We bound the move by the estimate's squares too. Here the estimate is the gradient.
        squares = squares.lerp(rotated.square(), 0.05)
        scaled = average / (1 - 0.9**t) / ((squares / (1 - 0.95**t)).sqrt() + 1e-6)
        expected = expected - 0.1 * bases[0] @ scaled @ bases[1].T
    assert_same(w.detach(), expected, 1e-6)


@pytest.mark.parametrize(
    "manifold", [fused(None)[0], rsto.Stiefel(scale=3)], ids=["blocks", "scale"]
)
def test_sparsify_keeps_them_on_their_manifolds(manifold):
    w = holder(manifold, (20, 18)).w
    small = w.abs() < (threshold := w.abs().quantile(0.02).item())
    rsto.sparsify(w, threshold)
    assert small.any() and not w[small].any() and manifold.check_point_on_manifold(w)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.complex64])
@pytest.mark.parametrize("rule", ["muon", "soap"])
def test_other_dtypes_train_and_stay_on_the_manifold(rule, dtype):
    w = holder(manifold := fused("learn")[0], (6, 18), dtype).w
    target, optimizer = 2 * w.detach().roll(1, 0), rsto.RiemannianMuon([w], 0.03, precondition=rule)
    before = (w - target).norm()
    for _ in range(20):
        w.grad = w.detach() - target
        optimizer.step()
    assert (w - target).norm() < 0.9 * before and manifold.check_point_on_manifold(w)


@pytest.mark.parametrize("precision", ["full", "mixed"])
@pytest.mark.parametrize("rule", ["muon", "soap"])
@pytest.mark.parametrize(
    "manifold", [fused("learn")[0], rsto.Sphere(None, "learn")], ids=["blocks", "sphere"]
)
def test_a_zero_gradient_moves_nothing_and_a_bad_one_is_refused(manifold, rule, precision):
    w = holder(manifold, (6, 18), torch.float32).w
    start, optimizer = (
        w.detach().clone(),
        rsto.RiemannianMuon([w], precondition=rule, precision=precision),
    )
    for bad in [torch.nan, torch.inf] * 3:  # a refresh of SOAP's bases falls among these
        before, w.grad = (w.detach().clone(), optimizer.state_dict()), torch.zeros_like(w)
        w.grad[0, 0] = bad
        with pytest.raises(FloatingPointError, match="gradient is not finite"):
            optimizer.step()
        assert_same((w.detach(), optimizer.state_dict()), before)
        w.grad.zero_()
        optimizer.step()
    assert_same(w.detach(), start, 1e-6)


@since("2.13", "a compiled step")
def test_a_compiled_step_learns_sizes_and_soap_refuses_to_be_captured():
    torch.compiler.reset()
    model, options = holder(fused("learn")[0], (6, 18)), dict(capturable=True, on_nonfinite="skip")
    eager, compiled = (
        Fit("RiemannianMuon", [copy.deepcopy(model.w)], [1.0], **options) for _ in "ab"
    )
    compiled.optimizer.step = torch.compile(compiled.optimizer.step, backend="aot_eager")
    assert_same(compiled.train(2), eager.train(2), 1e-10)
    with pytest.raises(ValueError, match="capturable=True cannot be combined with .*soap"):
        Fit("RiemannianMuon", [model.w], [1.0], precondition="soap", **options).train(1)


def test_a_sparse_gradient_on_blocks_is_refused():
    table = rsto.constrain(
        nn.Embedding(8, 3, sparse=True), "weight", rsto.Blocks(rsto.Stiefel(), 2)
    )
    table(torch.tensor([1, 2])).sum().backward()
    with pytest.raises(ValueError, match="rows are not separate points"):
        rsto.SparseRiemannianSGD([table.weight], 0.1).step()

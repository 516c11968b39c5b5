"""Our optimizers on geoopt's manifolds, and geoopt's optimizers on ours."""

import pytest
import torch

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.manifolds.cases import close, over
from tests.manifolds.optimizers import NAMES, build, closure_of

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    # Profiling and recompiling geoopt's scripts would take most of these tests' time.
    with torch.jit.optimized_execution(False):
        yield
    torch.set_default_dtype(torch.float32)


def product(*factors):
    return lambda: geoopt.ProductManifold(*((make(), shape) for make, shape in factors))


MANIFOLDS = {
    "Euclidean": (lambda: geoopt.Euclidean(ndim=1), (2, 3)),
    "Sphere": (geoopt.Sphere, (2, 4)),
    "Sphere-vector": (geoopt.Sphere, (4,)),
    "SphereExact": (geoopt.SphereExact, (2, 4)),
    "Sphere-intersection": (lambda: geoopt.Sphere(intersection=torch.randn(5, 3)), (2, 5)),
    "SphereExact-complement": (lambda: geoopt.SphereExact(complement=torch.randn(5, 2)), (5,)),
    "PoincareBall": (geoopt.PoincareBall, (2, 3)),
    "PoincareBallExact": (geoopt.PoincareBallExact, (3,)),
    "Stereographic": (lambda: geoopt.Stereographic(k=-0.5), (2, 3)),
    "StereographicExact": (lambda: geoopt.StereographicExact(k=0.0), (2, 3)),
    "SphereProjection": (geoopt.SphereProjection, (2, 3)),
    "SphereProjectionExact": (geoopt.SphereProjectionExact, (2, 3)),
    "Lorentz": (geoopt.Lorentz, (2, 4)),
    "CanonicalStiefel": (geoopt.Stiefel, (2, 5, 3)),
    "EuclideanStiefel": (geoopt.EuclideanStiefel, (5, 3)),
    "EuclideanStiefelExact": (geoopt.EuclideanStiefelExact, (5, 3)),
    "SPD": (geoopt.SymmetricPositiveDefinite, (2, 3, 3)),
    "Birkhoff": (lambda: geoopt.BirkhoffPolytope(tol=1e-11, eps=0.0), (3, 3)),
    "UpperHalf": (geoopt.UpperHalf, (2, 2)),
    "BoundedDomain": (geoopt.BoundedDomain, (2, 2)),
    "Scaled-sphere": (lambda: geoopt.Scaled(geoopt.Sphere(), 2.0), (2, 4)),
    "Scaled-ball": (lambda: geoopt.Scaled(geoopt.PoincareBall(), 0.5), (2, 3)),
    "Scaled-canonical": (lambda: geoopt.Scaled(geoopt.Stiefel(), 2.0), (4, 2)),
    "Product": (
        product((geoopt.Sphere, 3), (geoopt.PoincareBall, 2), (geoopt.Euclidean, ())),
        (2, 6),
    ),
    "Product-matrices": (product((geoopt.Stiefel, (3, 2)), (rsto.SPD, (2, 2))), (10,)),
    "StereographicProduct": (
        lambda: geoopt.StereographicProductManifold(
            (geoopt.PoincareBall(), 2), (geoopt.SphereProjection(), 2)
        ),
        (2, 4),
    ),
}
every_manifold = pytest.mark.parametrize("kind", MANIFOLDS)


def draw(kind, count):
    """A manifold and points on it that are near each other, and far from any boundary."""
    make, shape = MANIFOLDS[kind]
    manifold = make()
    if kind in ("UpperHalf", "BoundedDomain"):
        centre = (1j if kind == "UpperHalf" else 0.1j) * torch.eye(2).expand(shape)
    elif kind == "Birkhoff":
        centre = torch.full(shape, 1 / 3)
    elif kind == "SPD":
        centre = torch.eye(3).expand(shape)
    elif kind == "Product-matrices":
        centre = torch.cat([torch.eye(3, 2).flatten(), torch.eye(2).flatten()])
    else:
        centre = 0.2 * torch.randn(shape) + 0.1
    centre = manifold.projx(centre.clone())
    size = 0.3 if "Sphere-" in kind or "Stiefel" in kind else 0.06
    return manifold, [
        manifold.projx(centre + size * torch.randn_like(centre)) for _ in range(count)
    ]


def parameters(manifold, points):
    return [geoopt.ManifoldParameter(x.clone(), manifold=manifold) for x in points]


def squared(x):
    return (x * x.conj()).real.sum()


def fit(params, target, noise=0.0):
    """A loss whose minimum is at the target. Noise moves a batch's minimum."""
    return sum(squared(p - target - noise) for p in params) / 2


@every_manifold
def test_every_optimizer_descends_alone_and_stacked(kind):
    manifold, (target, *points) = draw(kind, 3)
    for name in NAMES:
        stacked, (alone,) = parameters(manifold, points), parameters(manifold, points[1:])
        lr = 0.1 if name in ("RSGD", "RProxSGD", "RSRM", "RSVRG", "RSPIDER", "RProxSPB") else 0.005
        for params in (stacked, [alone]):
            closure = closure_of(fit, params, target)
            optimizer = build(name, params, lr, closure)
            losses = [optimizer.step(closure).item() for _ in range(3)]
            assert losses[0] > losses[1] > losses[2], name
        assert (stacked[1] - alone).abs().max() < 1e-9, name
        assert manifold.check_point_on_manifold(alone, atol=1e-9, rtol=1e-9), name


@every_manifold
@pytest.mark.parametrize("name", ["RSVRG", "RSPIDER"])
def test_variance_is_reduced(kind, name):
    """Near the reference point a batch's noise cancels, so the step is the full gradient's."""
    manifold, (target, point) = draw(kind, 2)
    ours, exact = (parameters(manifold, [point]) for _ in range(2))
    optimizer = build(name, ours, 1e-4, closure_of(fit, ours, target))
    descent = rsto.RSGD(exact, 1e-4)
    for _ in range(3):
        optimizer.step(closure_of(fit, ours, target, torch.randn_like(point)))
        descent.step(closure_of(fit, exact, target))
    assert (ours[0] - exact[0]).norm() < 0.01 * (point - exact[0]).norm()


@every_manifold
def test_adam_follows_geoopt(kind):
    manifold, (target, *points) = draw(kind, 3)
    amsgrad = not target.is_complex()  # geoopt cannot take the maximum of complex moments
    ours, theirs = parameters(manifold, points), parameters(manifold, points)
    options = dict(lr=0.01, betas=(0.8, 0.5), weight_decay=0.1, amsgrad=amsgrad)
    pairs = [
        (rsto.RiemannianAdam(ours, **options), ours),
        (geoopt.optim.RiemannianAdam(theirs, **options), theirs),
    ]
    for _ in range(5):
        noise = torch.randn_like(target)
        for optimizer, params in pairs:
            optimizer.zero_grad()
            optimizer.step(closure_of(fit, params, target, noise))
    close(ours, theirs, 1e-9)


@every_manifold
def test_entrywise_adam_keeps_the_length_of_its_first_step(kind):
    """Its projection must not rescale a vector, as ``proju`` does on several of these manifolds."""
    manifold, (target, point) = draw(kind, 2)
    scaled, plain = (parameters(manifold, [point]) for _ in range(2))
    # With a huge eps the divisor is a constant.
    rsto.RSGD(scaled, 1e8, precondition="adam", eps=1e9).step(closure_of(fit, scaled, target))
    rsto.RSGD(plain, 0.1).step(closure_of(fit, plain, target))
    close(scaled, plain, 1e-8)


@every_manifold
def test_clipping_measures_the_gradient_in_the_metric(kind):
    manifold, (target, *points) = draw(kind, 3)
    gradients = [x - target for x in points]
    vectors = [manifold.egrad2rgrad(x, g.clone()) for x, g in zip(points, gradients, strict=True)]
    if kind in ("Birkhoff", "BoundedDomain"):  # geoopt's gradient is not that of its metric
        square = sum(manifold.inner(x, v).real for x, v in zip(points, vectors, strict=True))
    else:
        square = sum((g.conj() * v).real.sum() for g, v in zip(gradients, vectors, strict=True))
    clipped, halved = parameters(manifold, points), parameters(manifold, points)
    rsto.RSGD(clipped, 0.1, max_grad_norm=square.item() ** 0.5 / 2).step(
        closure_of(fit, clipped, target)
    )
    rsto.RSGD(halved, 0.05).step(closure_of(fit, halved, target))
    close(clipped, halved, 1e-9)


@every_manifold
def test_a_period_starts_at_the_centroid(kind):
    manifold, (target, point) = draw(kind, 2)
    params, seen = parameters(manifold, [point]), []

    def full_closure():
        seen.append(params[0].detach().clone())
        fit(params, target).backward()

    optimizer = build("RSVRG", params, 1e-3, full_closure, period=3, snapshot="centroid")
    iterates = []
    for _ in range(4):
        optimizer.step(closure_of(fit, params, target))
        iterates.append(params[0].detach().clone())
    assert (seen[1] - sum(iterates[:3]) / 3).norm() < 0.01 * (iterates[2] - point).norm()


@every_manifold
def test_a_bad_gradient_is_never_hidden(kind):
    manifold, points = draw(kind, 1)
    (p,) = parameters(manifold, points)
    for bad in (torch.nan, torch.inf):
        p.grad = torch.ones_like(p)
        p.grad[(0,) * p.ndim] = bad
        with pytest.raises(FloatingPointError, match="gradient is not finite"):
            rsto.RSGD([p], 0.1).step()
        assert torch.equal(p, points[0])
    # A move that overflows is dropped or harmless, and raises nothing from inside geoopt.
    p.grad = 1e100 * torch.randn_like(p)
    rsto.RSGD([p], 1e300, on_nonfinite="skip").step()
    assert p.isfinite().all()


@pytest.mark.parametrize("name", NAMES)
def test_curvature_is_learnt_with_the_points(name):
    manifold = geoopt.Stereographic(k=-1.0, learnable=True)
    points = geoopt.ManifoldParameter(0.2 * torch.randn(4, 2), manifold=manifold)
    closure = closure_of(lambda: (manifold.dist(points[:2], points[2:]) - 1.5).square().sum())
    optimizer = build(name, [points, *manifold.parameters()], 0.01, closure)
    losses = [optimizer.step(closure).item() for _ in range(6)]
    assert losses[-1] < losses[0] and manifold.k != -1
    assert manifold.check_point_on_manifold(points)


@over(lambda case: case.shape not in [(6, 1), (1, 1), (7, 3)])
def test_geoopts_optimizers_on_our_parameters(case):
    start, weights = case.point(), torch.randn(4, *case.shape, dtype=case.dtype)
    for ours_type, theirs_type in [
        (rsto.RiemannianAdam, geoopt.optim.RiemannianAdam),
        (rsto.RSGD, geoopt.optim.RiemannianSGD),
    ]:
        ours, theirs = (rsto.ManifoldParameter(start.clone(), case.manifold) for _ in range(2))
        optimizers = ours_type([ours], 0.05), theirs_type([theirs], 0.05, stabilize=2)
        for gradient in weights[:3]:
            ours.grad, theirs.grad = gradient.clone(), gradient.clone()
            for optimizer in optimizers:
                optimizer.step()
        close(ours, theirs)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("ours_type", "theirs_type", "options"),
    [
        (rsto.RSGD, torch.optim.SGD, dict(momentum=0.9, dampening=0.3)),
        (rsto.RSGD, torch.optim.SGD, dict(momentum=0.9, nesterov=True)),
        (rsto.RiemannianAdam, torch.optim.Adam, {}),
        (rsto.RiemannianAdam, torch.optim.Adam, dict(amsgrad=True, betas=(0.5, 0.5))),
    ],
)
def test_plain_parameters_follow_torch(ours_type, theirs_type, options, dtype):
    starts = [torch.randn(shape, dtype=dtype) for shape in [(), (3,), (3,), (2, 3, 2), (0, 2)]]
    ours, theirs = ([x.clone().requires_grad_() for x in starts] for _ in range(2))
    options = dict(lr=0.1, weight_decay=0.2, **options)
    optimizers = ours_type(ours, **options), theirs_type(theirs, **options)
    for _ in range(6):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    close(ours, theirs)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["EuclideanStiefel", "Lorentz", "ours"])
def test_a_groups_manifold_serves_plain_parameters(name, kind):
    manifold, (target, point) = draw("EuclideanStiefel" if kind == "ours" else kind, 2)
    manifold = rsto.Stiefel() if kind == "ours" else manifold
    plain, typed = [torch.nn.Parameter(point.clone())], parameters(manifold, [point])
    for params, groups in ((plain, [dict(params=plain, manifold=manifold)]), (typed, typed)):
        closure = closure_of(fit, params, target)
        optimizer = build(name, groups, 0.05, closure)
        for _ in range(3):
            optimizer.step(closure)
    assert torch.equal(plain[0], typed[0]) and not torch.equal(plain[0], point)

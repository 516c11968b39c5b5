"""Every optimizer, rule and the automatic step on spheres, rotations and complex matrices."""

import rsto_torch as rsto
from tests.manifolds.cases import close, over
from tests.manifolds.optimizers import NAMES, PAIRED, build, closure_of
from tests.manifolds.test_manifolds import assert_point

METHODS = [
    *((name, 0.02, {}) for name in NAMES),
    *(("RSRM", 0.02, dict(precondition=rule)) for rule in ("adam", "rasa", "orthogonal")),
    *((name, "auto", {}) for name in PAIRED),
    ("RSVRG", 0.02, dict(snapshot="centroid", period=2, max_grad_norm=1.0)),
]


@over(
    lambda case: (
        (case.manifold.name in ("Sphere", "Rotation") or case.dtype.is_complex)
        and case.shape not in [(4, 4), (5, 2), (3, 3)]
    )
)
def test_they_descend_and_stacking_changes_nothing(case):
    target, *points = (case.point() for _ in range(3))

    def distance(p):
        if case.manifold.name == "Grassmann":
            return (p.mH @ p - target.mH @ target).abs().square().sum()
        return (p - target).abs().square().sum()

    for name, lr, options in METHODS:
        ends = []
        for starts in (points, points[1:]):
            params = [rsto.ManifoldParameter(x.clone(), case.manifold) for x in starts]
            closure = closure_of(lambda params=params: sum(map(distance, params)))
            optimizer = build(name, params, lr, closure, **options)
            losses = [optimizer.step(closure).item() for _ in range(4)]
            assert losses[-1] < losses[0], (name, lr, options)
            assert_point(case, params[-1].detach())
            ends.append(params[-1].detach())
        if lr != "auto" and "max_grad_norm" not in options:  # both look at a whole group
            close(*ends)

"""The optimizers that step only the rows of a sparse gradient."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.devices import placed
from tests.optim.kit import SPARSE, Run, assert_same, build, through_a_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.* found no constrained")
every_optimizer = pytest.mark.parametrize("name", SPARSE)
MANIFOLDS = {
    "plain": geoopt.Euclidean,
    "ball": geoopt.PoincareBall,
    "Lorentz": geoopt.Lorentz,
    "geoopt's sphere": geoopt.Sphere,
    "Sphere": lambda: rsto.Sphere(radius=2.0),
}
every_manifold = pytest.mark.parametrize("kind", MANIFOLDS)
BATCHES = [[1, 1, 4], [0, 4], [5, 1, 5, 5], [4], [2, 1]]  # row 3 is never touched


def table(kind, rows=6, dtype=torch.float64):
    torch.manual_seed(0)
    manifold = MANIFOLDS[kind]().to(dtype if dtype is torch.float64 else torch.float32)
    start = manifold.projx(0.2 * torch.randn(rows, 3, dtype=torch.float64)).to(dtype)
    return geoopt.ManifoldParameter(start, manifold=manifold)


def backward(w, batch):
    w.grad = None
    (
        nn.functional.embedding(torch.tensor(batch).long(), w, sparse=True) - 0.3
    ).square().sum().backward()


def train(optimizer, w, batches=BATCHES):
    for batch in batches:
        backward(w, batch)
        optimizer.step()
    return w.detach()


@every_manifold
@pytest.mark.parametrize(
    ("name", "arguments"),
    [("SparseRiemannianAdam", (0.05, (0.8, 0.9))), ("SparseRiemannianSGD", (0.05,))],
)
def test_geoopts_iterates(kind, name, arguments):
    ours, theirs = table(kind), table(kind)
    train(getattr(rsto.optim, name)([ours], *arguments), ours)
    train(getattr(geoopt.optim, name)([theirs], *arguments), theirs)
    assert_same(ours.detach(), theirs.detach(), 1e-9)


@every_manifold
def test_each_row_steps_as_a_parameter_of_its_own_would(kind):
    options = dict(lr=0.05, momentum=0.9, nesterov=True, weight_decay=0.1)
    w = table(kind)
    rows = [geoopt.ManifoldParameter(x.clone(), manifold=w.manifold) for x in w.detach()[:, None]]
    dense = rsto.RSGD(rows, **options)
    for batch in BATCHES:
        dense.zero_grad()
        dense.step(lambda: sum((rows[i] - 0.3).square().sum() for i in batch).backward())
    assert_same(train(rsto.SparseRiemannianSGD([w], **options), w), torch.cat(rows).detach(), 1e-12)


@every_optimizer
@every_manifold
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_other_rows_keep_every_bit_and_a_failed_step_leaves_no_trace(name, kind, dtype):
    w = table(kind, dtype=dtype)
    optimizer = build(name, [w])
    train(optimizer, w)
    before = copy.deepcopy([w.detach(), optimizer.state[w]])
    backward(w, [1, 2])
    w.grad._values()[1, 0] = torch.nan
    with pytest.raises(FloatingPointError, match="gradient is not finite"):
        optimizer.step()
    assert_same([w.detach(), optimizer.state[w]], before)
    train(optimizer, w, [[1], []])
    for new, old in zip(*map(tree_leaves, ([w, optimizer.state[w]], before)), strict=True):
        if new.ndim:
            assert (new != old).any(1).tolist() == [row == 1 for row in range(6)]


@every_optimizer
@every_manifold
def test_dense_and_sparse_gradients_alternate_and_resume(name, kind):
    def run(stop):
        w = table(kind)
        optimizer = build(name, [w])
        for step in range(6):
            backward(w, list(range(6)))
            if stop is None or step in (0, 3):
                w.grad = w.grad.to_dense()
            elif step == 2:
                w.grad = w.grad.to_dense().to_sparse()  # by entries, not by rows
            optimizer.step()
            if step == stop:
                saved, optimizer = through_a_file(optimizer.state_dict()), build(name, [w])
                optimizer.load_state_dict(saved)
        return w.detach()

    assert_same(run(1), run(-1))
    assert_same(run(1), run(None), 1e-12)


@every_optimizer
def test_dense_parameters_step_as_usual_beside_a_table_of_their_shape(name):
    w, alone = table("ball"), table("ball")
    dense, expected = (geoopt.ManifoldParameter(w.detach() / 2, manifold=w.manifold) for _ in "ab")
    cls, options = SPARSE[name]
    mixed, plain = build(name, [dense, w]), cls.__bases__[1]([expected], 0.02, **options)
    for batch in BATCHES:
        dense.grad = expected.grad = torch.randn_like(w)
        train(mixed, w, [batch]), plain.step()
    assert_same([dense, w], [expected, train(build(name, [alone]), alone)])
    usual = Run("RiemannianAdam", amsgrad=False) if "Adam" in name else Run("RSGD")
    assert_same(Run(name).train(4).state()["model"], usual.train(4).state()["model"])


@every_optimizer
@every_manifold
def test_no_operation_is_as_large_as_the_table(name, kind):
    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            inputs = [t for t in tree_leaves(args) if torch.is_tensor(t) and not t.is_sparse]
            if any(
                t.numel() >= 5000
                for t in (*inputs, result)
                if torch.is_tensor(t) and not t.is_sparse
            ):
                large.add(function.overloadpacket.__name__)
            return result

    w, large = table(kind, rows=5000), set()
    train(optimizer := build(name, [w]), w)
    with Sizes():
        optimizer.step()
    assert large == {"index_select", "index_copy_"}


@every_optimizer
def test_untouched_rows_follow_a_learnt_curvature(name):
    manifold = placed(geoopt.Lorentz(learnable=True))
    w = geoopt.ManifoldParameter(manifold.projx(torch.randn(6, 3)).detach(), manifold=manifold)
    manifold.k.grad = torch.tensor(-1.0)
    train(build(name, [w, manifold.k]), w)
    assert manifold.k > 1.05 and manifold.check_point_on_manifold(w, atol=1e-4)


@every_optimizer
@pytest.mark.parametrize("manifold", [rsto.Stiefel(), rsto.Sphere(0), rsto.Sphere(None)], ids=str)
def test_rows_that_are_not_separate_points_are_refused(name, manifold):
    w = rsto.ManifoldParameter(torch.randn(6, 3), manifold, project=True)
    with pytest.raises(ValueError, match="rows are not separate points"):
        train(build(name, [w]), w)


@pytest.mark.parametrize("name", ["RSGD", "RiemannianAdam"])
def test_a_dense_optimizer_says_once_what_to_use_for_a_large_table(name):
    small, large = table("ball"), table("ball", rows=30000)
    train(build(name, [small]), small)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(build(name, [large]), large)
    assert ["Use SparseRiemannianAdam" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize("rule", ["rasa", "orthogonal", "muon"])
def test_a_rule_that_needs_all_rows_is_refused(rule):
    table = torch.nn.Embedding(10, 3, sparse=True)
    with pytest.raises(ValueError, match=f"each row alone.*{rule}"):
        rsto.SparseRiemannianSGD(table.parameters(), precondition=rule)

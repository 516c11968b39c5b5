"""Steps on shards against those of one process."""

import tempfile
import warnings
from unittest import mock

import geoopt
import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard

import rsto_torch as rsto
from rsto_torch.optim import Direction, Rule
from rsto_torch.optim._engine.exchanged import ExchangedMove
from rsto_torch.optim.stationarity import stationarity
from tests.optim.distributed.checks.common import check, weights
from tests.optim.distributed.checks.zoo import (
    CASES,
    CURVED,
    PENALISABLE,
    RARE,
    USUAL,
    Run,
    Zoo,
    assert_close,
    by_dim,
    compare,
    local,
    mesh,
)
from tests.optim.kit import assert_same


def only(*names):
    return {name: (USUAL | RARE)[name] for name in names}


def both(name, kinds=USUAL, **options):
    return [Run(name, kinds, place, **options) for place in (by_dim, None)]


def shards_of(run):
    state = [value for entries in run.optimizer.state.values() for value in entries.values()]
    return [local(tensor).clone() for tensor in (*run.model.parameters(), *state)]


@check([3], *CASES)
@check([1], "adam", "spb")
def equals_one_process_with_state_sharded_like_the_parameters(case):
    name, kinds, options = CASES[case]
    run = compare(name, kinds, **options)
    for p, entries in run.optimizer.state.items():
        for value in entries.values():
            if value.shape == p.shape:
                assert (value.device_mesh, value.placements) == (p.device_mesh, p.placements)


@check([4], "adam", "muon", "prox")
def a_mesh_of_two_dimensions(case):
    name, kinds, options = CASES[case]
    kinds = {key: kind for key, kind in kinds.items() if key in USUAL and key != "bias"}
    for ways in (
        lambda dim: [Replicate(), Shard(dim)],
        lambda dim: [Shard(dim), Shard(dim)],
        lambda dim: [Shard(dim), Shard(1 - dim)],
    ):
        compare(name, kinds, lambda dim: (mesh(2, 2), ways(dim)), 2, **options)


@check([2])
def large_weights_that_one_process_steps_apart():
    kinds = {
        f"{rows} {i}": ((rows, 2**16 // rows), rsto.Stiefel(), 0)
        for rows in (4, 2**14)
        for i in "ab"
    }
    compare("RSRM", kinds, steps=3, lr="auto", precondition="orthogonal")
    compare("RSRM", kinds, steps=3, lr="auto", prox=rsto.L1(1e-3))


@check([3])
def other_dtypes():
    kinds = only("tall", "short", "wide", "rows", "columns", "plain")
    if torch.__version__ >= "2.9":  # 2.8 cannot gather a complex DTensor, to compare it
        for name in ("RiemannianAdam", "RiemannianMuon"):
            compare(name, kinds, steps=3, dtype=torch.complex128)
    compare("RSVRG", kinds, dtype=torch.float32, tolerance=1e-5)
    run = compare("RSVRG", kinds, dtype=torch.bfloat16, tolerance=2**-7)
    for name in ("tall", "wide"):
        p = getattr(run.model, name)
        master = run.optimizer.state[p]["master"].full_tensor()
        assert torch.equal(master.bfloat16(), p.full_tensor())
        assert (torch.linalg.svdvals(master) - 1).abs().max() < 1e-5


@check([3], "RiemannianMuon", "RSVRG")
def mixed_precision(name):
    kinds = only("tall", "short", "wide", "square", "batch", "rows", "all", "plain")
    kinds |= {"long": ((24, 6), rsto.Stiefel(), 0), "long sphere": ((24, 6), rsto.Sphere(None), 0)}
    run = compare(name, kinds, steps=3, dtype=torch.float32, tolerance=6e-3, precision="mixed")
    full = Run(name, kinds, dtype=torch.float32, precision="full").train(3)
    long = run.model.long.full_tensor()
    assert_same(long.T @ long, torch.eye(6), 1e-6)
    assert not torch.equal(long, full.model.long.full_tensor())


@check([3], "full", "mixed")
def only_the_polar_factor_of_a_sphere_or_a_plain_weight_is_exchanged(precision):
    kinds = {
        "wide": ((4, 9), rsto.Sphere(None, "learn"), 0),
        "short": ((2, 9), rsto.Sphere(), 0),
        "tall": ((9, 4), rsto.Sphere(0), 1),
        "filter": ((4, 3, 2), rsto.Sphere(0), 0),
        "channels": ((4, 3, 2), None, 1),
        "large": ((70, 66), rsto.Sphere(None), 0),
    }
    options = dict(dtype=torch.float32, tolerance=6e-3) if precision == "mixed" else {}
    run = compare("RSGD", kinds, precondition="muon", precision=precision, **options)
    assert not any(store.stack.redistributed for store in run.optimizer._plan.stores)


@check([3], None, 0.5)
def exchanged_matrices_take_the_kernel(limit):
    kinds = {
        "wide": ((6, 24), rsto.Stiefel(), 0),
        "square": ((9, 9), rsto.Stiefel(scale="learn"), 0),
        "blocks": ((6, 16), rsto.Blocks([rsto.Stiefel(), rsto.Sphere(None, "learn")], 2), 0),
    }
    options = dict(dtype=torch.float32, tolerance=6e-3, precision="mixed", max_grad_norm=limit)
    with mock.patch.object(
        ExchangedMove, "_choose", autospec=True, side_effect=ExchangedMove._choose
    ) as move:
        compare("RiemannianMuon", kinds, steps=3, **options)
    calls = torch.tensor(move.call_count)
    torch.distributed.all_reduce(calls)
    assert calls == 2 * len(kinds)  # each on one rank, after the step that makes the state


@check([3], "muon", "soap")
def learnt_sizes_blocks_and_experts(rule):
    heads = rsto.Blocks(rsto.Stiefel(scale="learn"), 2)
    kinds = {
        "blocks": ((8, 3), rsto.Blocks([heads, rsto.Sphere(None, "learn")], 2), 0),
        "frobenius": ((7, 3), rsto.Sphere(None, "learn"), 0),
        "wide": ((3, 7), rsto.Sphere(None, "learn"), 0),
        "rows": ((7, 3), rsto.Sphere(-1, "learn"), 0),
        "columns": ((7, 3), rsto.Sphere(0, "learn"), 0),
        "scaled": ((7, 3), rsto.Stiefel(scale=2.0), 0),
        "batch": ((4, 3, 2), rsto.Stiefel(scale="learn"), 0),
        "experts": ((4, 2, 3), rsto.Sphere((1, 2), "learn"), 0),
        "cut experts": ((2, 6, 3), rsto.Sphere((1, 2), "learn"), 1),
    }
    if rule == "soap":  # elsewhere a covariance is singular, and rounding picks its bases
        kinds = {"square": ((4, 4), rsto.Sphere(None, "learn"), 0)}
        kinds["blocks"] = (8, 4), rsto.Blocks(rsto.Sphere(None, "learn"), 2), 0
    run = compare("RiemannianMuon", kinds, precondition=rule, tolerance=1e-6)
    before = weights(run.model)
    assert_same(weights(rsto.reproject(run.model)), before, 1e-12)


@check([3], "raise", "ignore")
def long_moves(on_nonfinite):
    kinds = only("tall", "tall too", "short", "square", "batch", "columns", "polar", "outer")
    compare("RSGD", kinds, steps=2, lr=1e3, on_nonfinite=on_nonfinite, tolerance=1e-8)


@check([3])
def a_move_that_swamps_the_point_stays_on_the_manifold():
    run = Run("RSGD", only("tall", "outer"), dtype=torch.float32, lr=1e25)
    run.train(1)
    tall, outer = weights(run.model)
    assert_same(tall.T @ tall, torch.eye(3), 1e-5)
    assert_same(outer.square().sum((0, 2)), torch.ones(2), 1e-5)


class Ridge:
    """Its prox couples all entries of a matrix."""

    def __call__(self, x):
        return 0.1 * torch.linalg.matrix_norm(x - 1).sum()

    def prox(self, z, step):
        return z - 0.1 * step * (z - 1) / torch.linalg.matrix_norm(z - 1, keepdim=True)


@check([3])
def hard_penalties():
    kinds = {"tall": ((10, 3), rsto.Stiefel(), 0), **only("short", "plain")}
    for penalty in (rsto.L21(1.0), Ridge()):
        compare("RProxSGD", kinds, steps=2, lr=0.1, prox=penalty)
    compare("RProxSGD", only("long rows", "plain"), steps=2, prox=rsto.L21(1.0, 0))
    compare("RProxSGD", kinds, steps=1, lr=1.0, prox=rsto.L1(30.0), tolerance=1e-8)
    many = {"columns": ((40, 17), rsto.Stiefel(), 0)}  # too many for a dense Hessian
    compare("RProxSGD", many, steps=1, prox=rsto.L1(0.1))


class Normalized(Rule):
    def update(self, estimate, sample, state, options):
        squares = state.get("squares", 0) + estimate.square().sum((1, 2), keepdim=True)
        return Direction(estimate, squares.sqrt()), {"squares": squares}


@check([3])
def a_rule_of_your_own_sees_whole_matrices():
    runs = both("RSGD", only("tall", "tall too", "rows", "plain"))
    for run in runs:
        run.optimizer.rule = Normalized()
        run.train(3)
    assert_close(*runs)


@check([2])
def a_shard_that_the_closure_replaces_comes_back_from_the_reference_point():
    """As FSDP does when it pads a shard in the first forward pass after a load."""
    run, alone = (each.train(1) for each in both("RSPIDER", only("tall", "plain")))

    def closure():
        for p in run.model.parameters():
            p._local_tensor = p._local_tensor.detach().clone()
        run.closure()

    run.optimizer.step(closure)
    assert_close(run, alone.train(1))


@check([2])
def a_rule_that_declares_its_needs_is_not_redistributed():
    class Sign(Rule):
        needs = "entries"

        def update(self, estimate, sample, state, options):
            shapes.add(estimate.shape)
            return Direction(estimate.sign()), {}

    class Undeclared(Sign):
        pass

    for rule, rows in ((Sign(), 2), (Undeclared(), 4)):
        shapes = set()
        Run("RSGD", only("plain"), precondition=rule).train(2)
        assert {shape[1] for shape in shapes} == {rows}
        compare("RSGD", only("plain"), steps=2, precondition=rule)


@check([2], "raise", "skip", "ignore")
def a_rule_that_raises_on_one_rank_raises_on_all(on_nonfinite):
    class Fragile(Normalized):
        broken = False

        def update(self, *arguments):
            if self.broken and dist.get_rank() == 1:
                raise ZeroDivisionError
            return super().update(*arguments)

    options = dict(precondition=(rule := Fragile()), on_nonfinite=on_nonfinite, max_grad_norm=1.0)
    run, alone = (each.train(1) for each in both("RSGD", only("tall", "rows", "plain"), **options))
    before, rule.broken = shards_of(run), True
    with pytest.raises(ZeroDivisionError if dist.get_rank() else RuntimeError):
        run.train(1)
    assert_same(shards_of(run), before)
    rule.broken = False
    assert_close(run.train(1), alone.train(1))


@check([2], "RiemannianAdam", "RiemannianMuon", "RSVRG")
def a_gradient_that_one_rank_lacks_counts_as_zero_there(name):
    kinds = only("tall", "tall too", "square", "columns", "plain")
    for lacking in [[key] for key in kinds] + [list(kinds)]:
        run, zeroed = Run(name, kinds), Run(name, kinds)
        for each in (run, zeroed):

            def closure():
                each.closure()
                for p in (getattr(each.model, key) for key in lacking if dist.get_rank()):
                    p.grad = None if each is run else torch.zeros_like(p.grad)

            for _ in range(3):
                each.optimizer.step(closure)
        assert run.optimizer.steps == 3
        assert_close(run, zeroed, 0)


@check([3], "RiemannianAdam", "RSPIDER")
def unused_and_frozen_weights(name):
    runs = both(name)
    for run in runs:

        def closure():
            run.closure()
            for key in ("tall", "square", "wide") if run.optimizer.steps % 2 else ("batch",):
                getattr(run.model, key).grad = None

        run.train(1).model.spd.requires_grad_(False)
        for _ in range(4):
            run.optimizer.step(closure)
    assert_close(*runs)


@check([3], "RiemannianAdam", "RProxSPB", "RSRM")
def a_nan_on_one_rank_fails_or_skips_the_step_on_all(name):
    kinds = PENALISABLE if name == "RProxSPB" else CURVED | only("tall", "wide", "outer", "plain")
    run, alone = (each.train(1) for each in both(name, kinds))
    before = shards_of(run)
    for index, p in enumerate(run.model.parameters()):

        def closure():
            run.closure()
            if dist.get_rank() == min(1, len(p) - 1):
                local(p.grad).view(-1)[0] = torch.nan

        run.optimizer.defaults["on_nonfinite"] = "skip" if index % 2 else "raise"
        if index % 2:
            run.optimizer.step(closure)
        else:
            with pytest.raises(FloatingPointError):
                run.optimizer.step(closure)
        assert_same(shards_of(run), before)
    assert (run.optimizer.steps, run.optimizer.skipped_steps) == (1, len(kinds) // 2)
    assert_close(run.train(1), alone.train(1))


@check([3])
def a_nan_in_one_shard_of_a_weight():
    for name in ("tall", "spds", "subspace"):
        run = Run("RSRM", only(name)).train(1)
        if dist.get_rank() == 1:
            local(getattr(run.model, name)).fill_(torch.nan)
        with pytest.raises(FloatingPointError):
            run.train(1)


@check([3])
def an_edit_on_one_rank_is_reprojected_on_all():
    run, alone = (each.train(1) for each in both("RSGD", USUAL | RARE))
    with torch.no_grad():
        for p, twin in zip(run.model.parameters(), alone.model.parameters(), strict=True):
            if dist.get_rank() == 0:
                p.to_local().mul_(1.5)
            twin.copy_(p.full_tensor())
    messages = []
    for each in (run, alone):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            each.train(1)
        messages.append(sorted(str(w.message).partition(" is not on")[0] for w in caught))
    assert messages[0] == messages[1] and {"tall", "wide", "all", "rows"} < {*messages[0]}
    assert_close(run, alone)


@check([3])
def a_weight_without_a_nearest_point_is_refused_on_all():
    for name in ("rows", "columns"):
        run = Run("RSGD", only("tall", name))
        local(run.model.tall).mul_(2)
        if dist.get_rank() == 1 or name == "columns":
            local(getattr(run.model, name)).zero_()
        before = shards_of(run)
        with pytest.raises(ValueError, match=name):
            rsto.reproject(run.model)
        with pytest.warns(UserWarning, match="tall"), pytest.raises(ValueError, match=name):
            run.train(1)
        assert_same(shards_of(run), before)


@check([2])
def gradients_that_lie_otherwise():
    for way in (Partial(), Partial("avg"), Shard(0)):
        kinds = only("tall", "tall too", "plain")
        run = Run("RiemannianAdam", kinds, lambda _: (mesh(), [Replicate()]), eps=1.0)
        run.closure()
        for p in run.model.parameters():
            share = (0.25, 0.75)[dist.get_rank()] * (2 if way == Partial("avg") else 1)
            partial = DTensor.from_local(local(p.grad) * share, mesh(), [way])
            p.grad = partial if way.is_partial() else p.grad.redistribute(mesh(), [way])
        run.optimizer.step()
        assert_close(run, Run("RiemannianAdam", kinds, None, eps=1.0).train(1))


@check([3])
def a_learnable_curvature():
    points = []
    for place in (by_dim, None):
        ball = geoopt.PoincareBall(learnable=True).double()
        model = Zoo({"rows": ((4, 3), ball, 0), "cut": ((2, 4), ball, 1)}, place)
        optimizer = rsto.RSGD([*model.parameters(), *ball.parameters()], 1.0)
        for _ in range(2):
            model.backward([0])
            ball.isp_c.grad = torch.full_like(ball.isp_c, -3.0)
            optimizer.step()
        points.append(weights(model))
    assert_same(*points, 1e-10)


@check([2])
def helpers_take_shards():
    found = []
    for run in both("RSPIDER"):
        with tempfile.TemporaryDirectory() as logs, rsto.TensorBoardMonitor(run.optimizer, logs, 1):
            run.train(5)
        run.optimizer.stabilize()
        found.append(stationarity(run.model.parameters(), run.closure, gamma=0.1))
    assert found[0] == pytest.approx(found[1], 1e-9)


@check([2])
def a_monitor_on_one_rank_logs_penalised_shards():
    run = Run("RProxSPB", PENALISABLE, lr="auto")
    with tempfile.TemporaryDirectory() as logs, rsto.TensorBoardMonitor(run.optimizer, logs, 1):
        run.train(2)
    assert_close(run, Run("RProxSPB", PENALISABLE, None, lr="auto").train(2))


@check([2])
def what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="capturable=True.*sharded"):
        Run("RSGD", only("tall"), capturable=True).train(1)
    compare("RiemannianAdam", only("plain"), steps=2, capturable=True, tolerance=1e-6)
    with pytest.raises(ValueError, match="fused=True.*tall.*sharded"):
        Run("RSGD", only("tall"), fused=True)
    with pytest.raises(ValueError, match="placement Partial"):
        rsto.RSGD([DTensor.from_local(torch.ones(2), mesh(), [Partial()])], 0.1)
    with pytest.raises(TypeError, match="before sharding"):
        rsto.constrain(Zoo(only("plain"), by_dim), "plain", rsto.Stiefel())

"""torch's optimizer interface, and the tensors that real models bring."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers

import rsto_torch as rsto
from tests.marks import filters_before
from tests.optim.kit import ALL, PAIRED, REFRESHING, Run, assert_same, build, cnn, drift

RSRMS = ("RSRM", "one_pass")
SCHEDULERS = {
    "LambdaLR": lambda o: schedulers.LambdaLR(o, lambda step: step / 4),
    "MultiplicativeLR": lambda o: schedulers.MultiplicativeLR(o, lambda step: 0.9),
    "StepLR": lambda o: schedulers.StepLR(o, 2),
    "MultiStepLR": lambda o: schedulers.MultiStepLR(o, [2]),
    "ConstantLR": lambda o: schedulers.ConstantLR(o, total_iters=2),
    "LinearLR": schedulers.LinearLR,
    "ExponentialLR": lambda o: schedulers.ExponentialLR(o, 0.5),
    "PolynomialLR": lambda o: schedulers.PolynomialLR(o, 3),
    "CosineAnnealingLR": lambda o: schedulers.CosineAnnealingLR(o, 3),
    "CosineAnnealingWarmRestarts": lambda o: schedulers.CosineAnnealingWarmRestarts(o, 2),
    "CyclicLR": lambda o, cycle=False: schedulers.CyclicLR(o, 0.01, 0.05, 2, cycle_momentum=cycle),
    "OneCycleLR": lambda o, cycle=False: schedulers.OneCycleLR(o, 0.05, 10, cycle_momentum=cycle),
    "ReduceLROnPlateau": lambda o: schedulers.ReduceLROnPlateau(o, patience=0),
    "ChainedScheduler": lambda o: schedulers.ChainedScheduler([schedulers.LinearLR(o)]),
    "SequentialLR": lambda o: schedulers.SequentialLR(
        o, [schedulers.LinearLR(o), schedulers.StepLR(o, 1)], [2]
    ),
    "SWALR": lambda o: torch.optim.swa_utils.SWALR(o, 0.001),
}


def test_no_scheduler_is_left_out():
    assert set(schedulers.__all__) - set(SCHEDULERS) == {"LRScheduler"}


# An older torch's SequentialLR warns about its own call.
@pytest.mark.filterwarnings("ignore:.* found no constrained")
@pytest.mark.filterwarnings("error", *filters_before("2.13", "ignore:The epoch parameter"))
@pytest.mark.parametrize("name", [name for name in ALL if name != "RiemannianMuon"])
def test_every_scheduler_sets_the_step(name):
    """A slope of 1 makes every estimate, and Adam's and RASA's scale, equal to 1."""
    options = {
        "RSGD": {"momentum": 0.0},
        "RASA": {"beta": 0.0},
        "RiemannianAdam": {"betas": (0.0, 0.9)},
    }.get(name, {"prox": None} if "Prox" in name else {"lr_power": 0} if name in RSRMS else {})
    for kind, make in SCHEDULERS.items():
        w = nn.Parameter(torch.zeros((), dtype=torch.float64))
        optimizer = build(name, [w], w.backward, **options)
        reference = torch.optim.SGD([nn.Parameter(torch.zeros(()))], 0.02)
        pair, expected = (make(optimizer), make(reference)), 0.0
        for _ in range(5):
            expected -= reference.param_groups[0]["lr"]
            optimizer.step(w.backward), reference.step()
            for scheduler in pair:
                scheduler.step(1.0) if kind == "ReduceLROnPlateau" else scheduler.step()
        assert w.item() == pytest.approx(expected, rel=1e-6), kind
        optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("kind", ["CyclicLR", "OneCycleLR"])
@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [(rsto.RSGD, torch.optim.SGD, {"momentum": 0.5}), (rsto.RiemannianAdam, torch.optim.Adam, {})],
)
def test_euclidean_steps_are_torchs_with_decay_and_cycled_momentum(kind, ours, theirs, options):
    results = []
    for cls in (ours, theirs):
        w = nn.Parameter(torch.linspace(-1, 2, 6, dtype=torch.float64))
        optimizer = cls([w], 0.1, weight_decay=0.3, **options)
        scheduler = SCHEDULERS[kind](optimizer, cycle=True)
        for _ in range(8):
            optimizer.zero_grad()
            w.sin().sum().backward()
            optimizer.step(), scheduler.step()
        results.append(w.detach())
    assert_same(*results, 1e-12)


@pytest.mark.parametrize("name", ALL)
def test_a_step_of_zero_at_the_start_of_a_warm_up_moves_nothing(name):
    run = Run(name)
    before = run.state()["model"]
    scheduler = SCHEDULERS["LambdaLR"](run.optimizer)
    assert_same(run.train(1).state()["model"], before, 1e-6)
    scheduler.step()
    assert (run.train(1).model.head.weight - before["head.weight"]).abs().max() > 1e-5


@pytest.mark.parametrize("name", ALL)
def test_weight_decay_joins_every_gradient(name):
    run, penalised = (
        Run(name, dtype=torch.float64, weight_decay=0.2, decoupled_weight_decay=False),
        Run(name, dtype=torch.float64),
    )
    plain, parameters = penalised.loss, list(penalised.model.parameters())
    penalised.loss = lambda batch: plain(batch) + 0.1 * sum(p.square().sum() for p in parameters)
    penalised.optimizer.full_closure = rsto.full_pass(penalised.loss, penalised.batches)
    if name == "RSRM":
        penalised.optimizer.full_closure = None
    assert_same(run.train(6).state()["model"], penalised.train(6).state()["model"], 1e-11)


@pytest.mark.parametrize("name", [*PAIRED, "RSGD", "one_pass"])
def test_clipping_bounds_the_joint_move(name):
    options = {"prox": None} if name == "RProxSPB" else {}
    run = Run(name, dtype=torch.float64, max_grad_norm=1e-4, lr=0.1, **options).train(1)
    for step in range(2, 7):
        before = nn.utils.parameters_to_vector(run.model.parameters()).detach()
        move = nn.utils.parameters_to_vector(run.train(1).model.parameters()) - before
        lr = 0.1 / step ** (1 / 3) if name in ("RSRM", "one_pass") else 0.1
        assert move.norm().item() == pytest.approx(lr * 1e-4, rel=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_frozen_and_unused_parameters_are_left_alone(name):
    run = Run(name, weight_decay=0.1).train(2)
    run.model.first.requires_grad_(False)
    run.model.bypass = True
    before = run.state()["model"]
    after = run.train(5).state()["model"]
    assert {key for key in after if not torch.equal(after[key], before[key])} == {
        "head.weight",
        "head.bias",
    }


@pytest.mark.parametrize("name", ALL)
def test_a_group_can_join_in_mid_period(name):
    run = Run(name, groups=lambda model: model.first.parameters()).train(2)
    run.optimizer.add_param_group({"params": run.model.head.parameters(), "lr": 0.01})
    before = run.model.head.weight.detach().clone()
    run.train(1)
    assert not torch.equal(run.model.head.weight, before) and drift(run.model) < 1e-6
    assert run.optimizer.full_closure_calls == (2 if name in REFRESHING else 0)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_edit_between_steps_is_respected(name, dtype):
    run = Run(name, dtype=dtype).train(2)
    with torch.no_grad():
        run.model.first.weight.neg_()
    run.model.head.bias.data = torch.full((2,), 3.0, dtype=dtype)
    edited = run.state()["model"]
    run.optimizer.param_groups[0]["lr"] = 1e-6
    assert_same(run.train(1).state()["model"], edited, 1e-2 if dtype is torch.bfloat16 else 1e-4)


@pytest.mark.parametrize(
    ("name", "lr"), [*((n, 0.02) for n in ALL), *((n, "auto") for n in PAIRED)]
)
def test_a_cast_between_steps_is_followed(name, lr):
    start = torch.bfloat16 if name in ("RSVRG", "RSGD") else torch.float32
    run, uncast = (Run(name, lr=lr, dtype=start).train(2) for _ in range(2))
    run.model.double()
    run.train(3), uncast.train(3)
    assert drift(run.model) < 1e-14
    if start is torch.float32:
        assert_same(run.model.first.weight.float(), uncast.model.first.weight.detach(), 1e-4)
    for state in run.optimizer.state.values():
        assert {v.dtype for k, v in state.items() if k != "step"} <= {torch.float64}
    assert drift(run.model.float()) < 1e-6 and drift(run.train(2).model) < 1e-6


@pytest.mark.parametrize("name", ALL)
def test_hooks_run_once_and_in_order(name):
    run, seen = Run(name), []
    optimizer = run.optimizer
    optimizer.register_step_pre_hook(lambda o, *_: seen.append(("before", o.steps)))
    optimizer.register_step_post_hook(lambda o, *_: seen.append(("after", o.steps)))
    optimizer.register_state_dict_pre_hook(lambda o: seen.append("save"))
    optimizer.register_state_dict_post_hook(lambda o, state: {"wrapped": state})
    optimizer.register_load_state_dict_pre_hook(lambda o, state: state["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: seen.append("loaded"))
    run.train(2)
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [("before", 0), ("after", 1), ("before", 1), ("after", 2), "save", "loaded"]


def descend(name, params, loss_fn, steps=6, **options):
    def closure():
        loss_fn(None).backward()

    optimizer = build(name, params, rsto.full_pass(loss_fn, [torch.zeros(1)] * 2), **options)
    for _ in range(steps):
        optimizer.step(closure)
    return optimizer


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("constrained", [False, True])
def test_sparse_gradients_equal_dense_ones(name, constrained):
    dense = nn.Embedding(6, 3)
    if constrained:
        rsto.constrain(dense, "weight", rsto.Stiefel())
    sparse = copy.deepcopy(dense)
    sparse.sparse = True
    for table in (dense, sparse):
        descend(name, table.parameters(), lambda _: table(torch.tensor([1, 1, 4])).sin().sum())
    assert sparse.weight.grad.is_sparse
    assert_same(sparse.weight.detach(), dense.weight.detach(), 1e-6)


@pytest.mark.parametrize("name", [name for name in ALL if "Prox" not in name])
def test_complex_euclidean_parameters_step_like_pairs_of_reals(name):
    z = nn.Parameter(torch.randn(3, 2, dtype=torch.complex128))
    pairs = nn.Parameter(torch.view_as_real(z.detach()).clone())
    optimizer = descend(name, [z], lambda _: (z.conj() * z * z - 1j).abs().sum())
    w = torch.view_as_complex
    descend(name, [pairs], lambda _: (w(pairs).conj() * w(pairs) * w(pairs) - 1j).abs().sum())
    assert_same(z.detach(), w(pairs.detach()), 1e-12)
    optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("name", ALL)
def test_scalars_and_empty_parameters(name):
    scalar, empty = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.zeros(0, 3))
    optimizer = descend(name, [scalar, empty], lambda _: scalar.square() + empty.sum())
    optimizer.load_state_dict(optimizer.state_dict())
    assert 0 < scalar < 1


@pytest.mark.parametrize("name", ALL)
def test_channels_last_keeps_its_layout_and_its_steps(name):
    def last():
        return cnn(0.0, norm=False).to(memory_format=torch.channels_last)

    run = Run(name, last, torch.float64).train(6)
    expected = Run(name, lambda: cnn(0.0, norm=False), torch.float64).train(6)
    assert run.model[4].weight.is_contiguous(memory_format=torch.channels_last)
    assert_same(run.state(), expected.state(), 1e-10)

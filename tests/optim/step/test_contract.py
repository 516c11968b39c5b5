"""torch's contract for state and groups, on every optimizer."""

import gc
import weakref
from collections import defaultdict

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.optim.kit import ALL, METHODS, PAIRED, SINGLE, Run, assert_same, build, cnn, drift

pytestmark = pytest.mark.filterwarnings("error", "ignore:.* found no constrained")
every_optimizer = pytest.mark.parametrize("name", ALL)
AUTO = [*((name, {}) for name in ALL), *((name, {"lr": "auto"}) for name in PAIRED)]


def identities(optimizer):
    return {
        (id(p), key): (id(state), id(value), value.data_ptr())
        for p, state in optimizer.state.items()
        for key, value in state.items()
    }


@pytest.mark.parametrize(("name", "options"), [*AUTO, ("RSRM", {"dtype": torch.bfloat16})], ids=str)
def test_the_state_keeps_its_objects_and_addresses(name, options):
    run = Run(name, **options)
    state = run.optimizer.state
    run.train(2)
    held = [value for entries in state.values() for value in entries.values()]
    before, values = identities(run.optimizer), [value.clone() for value in held]
    for step in range(6):
        run.model.bypass = step == 1  # parts the two weights of one stack
        run.train(1)
        assert identities(run.optimizer) == before
    assert not any(map(torch.equal, held, values))
    run.load(run.state())
    assert run.optimizer.state is state and type(state) is defaultdict


@every_optimizer
def test_replaced_and_moved_entries_are_used_and_updated_in_place(name):
    run, expected = Run(name).train(2), Run(name).train(2)
    for number, (state, twin) in enumerate(
        zip(run.optimizer.state.values(), expected.optimizer.state.values(), strict=True)
    ):
        for key in state.keys() - {"step", "reference"}:
            twin[key].mul_(0.5)
            if number % 2:
                state[key] = state[key] * 0.5
            else:
                state[key].data = state[key] * 0.5
    before = identities(run.optimizer)
    assert_same(run.train(3).state(), expected.train(3).state())
    assert identities(run.optimizer) == before


@pytest.mark.parametrize("name", ["RSGD", "RiemannianAdam", "RSVRG"])
@pytest.mark.parametrize("change", ["double", "expand", "inference"])
def test_an_entry_that_cannot_be_updated_in_place_is_converted(name, change):
    run, expected = Run(name).train(2), Run(name).train(2)
    state, twin = (r.optimizer.state[r.model.head.bias] for r in (run, expected))
    for key in state.keys() - {"step"}:
        twin[key].fill_(0.25)
        with torch.inference_mode(change == "inference"):
            dtype = torch.float64 if change == "double" else None
            value = torch.full((), 0.25, dtype=dtype).expand(2)
            state[key] = value if change == "expand" else value.clone()
    assert_same(run.train(2).state(), expected.train(2).state())


@every_optimizer
def test_a_wrappers_entries_are_left_exactly_as_they_are(name):
    run, foreign = Run(name), {}
    state = run.optimizer.state
    state["lookahead"] = {"counter": 3}
    for p in run.model.parameters():
        foreign[p] = {
            "slow": p.detach().half(),
            "alpha": torch.tensor(2),
            "note": [1],
            "beta": None,
        }
        state[p].update(foreign[p])
    run.train(6)
    assert all(state[p][k] is v for p, entries in foreign.items() for k, v in entries.items())
    assert_same(run.state()["model"], Run(name).train(6).state()["model"])
    loaded = Run(name).load(run.state())
    assert loaded.optimizer.state["lookahead"] == {"counter": 3}
    kept = loaded.train(1).optimizer.state[loaded.model.head.weight]
    assert_same({key: kept[key] for key in foreign[p]}, foreign[run.model.head.weight])


@pytest.mark.parametrize(
    ("name", "options"), [*AUTO, ("RSVRG", {"sgd_first_period": True})], ids=str
)
@pytest.mark.parametrize("way", ["clear", "assign", "each"])
def test_an_emptied_state_is_a_new_optimizer(name, options, way):
    run, new = Run(name, **options).train(6), Run(name, **options)
    new.model.load_state_dict(run.model.state_dict())
    if way == "clear":
        run.optimizer.state.clear()
        assert_same(run.state(), new.state())
    elif way == "assign":
        run.optimizer.state = {}
    else:
        for state in run.optimizer.state.values():
            state.clear()
    for each in (run, new):
        for batch in each.batches:
            each.optimizer.step(lambda: (1e-4 * each.loss(batch)).backward())
    assert_same(run.state(), new.state())


@pytest.mark.parametrize("name", PAIRED)
def test_a_state_that_is_set_aside_and_put_back_loses_nothing(name):
    run = Run(name, lr="auto").train(2)
    state, run.optimizer.state = run.optimizer.state, {}
    assert run.optimizer.steps == 0
    run.optimizer.state = {p: {k: v.clone() for k, v in s.items()} for p, s in state.items()}
    assert_same(run.train(4).state(), Run(name, lr="auto").train(6).state())


def test_what_a_group_has_measured_follows_it_to_another_place():
    def groups(model):
        return [{"params": layer.parameters()} for layer in model.children()]

    run, expected = (Run("RSRM", lr="auto", groups=groups).train(3) for _ in range(2))
    run.optimizer.param_groups.reverse()
    assert_same(run.train(3).state()["model"], expected.train(3).state()["model"])


def test_counts_go_on_beyond_what_float32_holds():
    run = Run("RSGD").train(1)
    for state in run.optimizer.state.values():
        state["step"].fill_(2**24 - 1)
    run.train(4)
    assert {int(state["step"]) for state in run.optimizer.state.values()} == {2**24 + 3}


@every_optimizer
def test_a_group_is_the_callers_own_dict(name):
    given = {"lr_scale": 0.5, "weight_decay_scale": 2, "name": "all", "rho": 0.1, 7: None}
    run = Run(name, groups=lambda model: [given.update(params=model.parameters()) or given])
    assert run.optimizer.param_groups[0] is given
    run.train(1).load(run.state())
    assert run.optimizer.param_groups[0] is given and given["lr_scale"] == 0.5
    before, given["lr"] = run.state()["model"], 0.0
    assert_same(run.train(1).state()["model"], before, 1e-6)


@every_optimizer
@pytest.mark.parametrize("cls", [torch.optim.SGD, torch.optim.AdamW, torch.optim.RMSprop])
def test_groups_copied_from_torch_are_kept(name, cls):
    copied = []

    def groups(model):
        copied.extend(dict(group) for group in cls(model.parameters(), 0.01).param_groups)
        return [dict(group) for group in copied]

    (group,) = Run(name, groups=groups).train(2).optimizer.param_groups
    assert {key: group[key] for key in copied[0]} == copied[0]


@every_optimizer
@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("learning_rate", "lr"),
        ("LR", "lr"),
        ("weight_decy", "weight_decay"),
        ("maximise", "maximize"),
    ],
)
def test_a_near_miss_warns_once(name, key, meant):
    with pytest.warns(UserWarning, match=f"{key!r}.*mean {meant!r}") as caught:
        Run(name, groups=lambda model: [{"params": model.parameters(), key: 1}]).train(2)
        run = Run(name).train(1)
        run.optimizer.param_groups[0][key] = 1
        run.train(2)
    assert len(caught) == 2


@every_optimizer
def test_a_bad_edit_is_named_at_the_next_step(name):
    run = Run(name).train(1)
    run.optimizer.param_groups[0]["weight_decay"] = -1.0
    before = run.state()
    for _ in range(2):
        with pytest.raises(ValueError, match="weight_decay=-1.0"):
            run.train(1)
    assert_same(run.state(), before)


def test_a_good_edit_beside_a_bad_one_is_not_forgotten():
    def groups(model):
        return [{"params": layer.parameters()} for layer in model.children()]

    run, expected = (Run("RProxSGD", groups=groups).train(1) for _ in range(2))
    for each in (run, expected):
        each.optimizer.param_groups[0]["prox"] = rsto.L1(0.5)
    last = run.optimizer.param_groups[-1]
    decay, last["weight_decay"] = last["weight_decay"], -1.0
    with pytest.raises(ValueError, match="weight_decay"):
        run.train(1)
    last["weight_decay"] = decay
    assert_same(run.train(2).state(), expected.train(2).state())


@every_optimizer
def test_a_group_that_is_appended_by_hand_gets_the_defaults(name):
    run, expected = (Run(name, groups=lambda model: model.first.parameters()) for _ in range(2))
    run.optimizer.param_groups.append({"params": list(run.model.head.parameters())})
    expected.optimizer.add_param_group({"params": expected.model.head.parameters()})
    assert_same(run.train(2).state(), expected.train(2).state())


TWINS = [
    *AUTO,
    ("RSGD", dict(precondition="adam", betas=(0.5, 0.6), maximize=True, on_nonfinite="skip")),
    ("RiemannianMuon", dict(betas=(0.5, 0.6), weight_decay=0.1, decoupled_weight_decay=True)),
    ("RSVRG", dict(snapshot="random", seed=2, sgd_first_period=True, foreach=True, fused=False)),
    ("RSPIDER", dict(restart_ratio=0.9, batch_scale=2.0, normalize=True, capturable=False)),
]


@pytest.mark.parametrize(("name", "options"), TWINS, ids=str)
def test_the_defaults_build_a_twin(name, options):
    run = Run(name, **options)
    run.optimizer.load_state_dict(run.optimizer.state_dict())
    run.optimizer = type(run.optimizer)(run.model.parameters(), **run.optimizer.defaults)
    assert_same(run.train(6).state(), Run(name, **options).train(6).state())


@pytest.mark.parametrize(("name", "options"), AUTO, ids=str)
@pytest.mark.parametrize("edit", [False, True])
def test_maximize_descends_the_negated_loss(name, options, edit):
    options = {**options, "weight_decay": 0.1, "decoupled_weight_decay": False}
    run = Run(name, maximize=not edit, **options)
    run.optimizer.param_groups[0]["maximize"] = True
    plain = run.loss
    run.loss = lambda batch: -plain(batch)
    if run.optimizer.full_closure:
        run.optimizer.full_closure = rsto.full_pass(run.loss, run.batches)
    expected = Run(name, **options).train(10)
    assert_same(run.train(10).state()["model"], expected.state()["model"])


@every_optimizer
def test_decoupled_decay_shrinks_plain_parameters_only(name):
    params = [nn.Parameter(torch.ones(3)), rsto.SPDParameter(torch.eye(2))]

    def closure():
        sum(0 * p.sum() for p in params).backward()

    options = {"prox": None} if "Prox" in name else {}
    options.update(lr=0.1, weight_decay=0.5, decoupled_weight_decay=True)
    build(name, params, closure, **options).step(closure)
    size = 0.1 * (0.3 if name == "RiemannianMuon" else 1)
    assert_same(params, [torch.full((3,), 1 - 0.5 * size), torch.eye(2)], 1e-7)


def test_decoupled_decay_leaves_a_penaltys_zeros_exact():
    w = nn.Parameter(torch.tensor([0.01, 1.0]))
    w.grad = torch.zeros(2)
    rsto.RProxSGD([w], 0.1, prox=rsto.L1(1), weight_decay=1, decoupled_weight_decay=True).step()
    assert w[0] == 0 and w[1].item() == pytest.approx(0.8)


@pytest.mark.parametrize("name", ["RSGD", "RSRM", "RSVRG", "RSPIDER"])
@pytest.mark.parametrize("constrained", [False, True])
def test_tied_storage_moves_by_the_sum_of_its_gradients(name, constrained):
    start, slopes = rsto.Stiefel().random(4, 2, dtype=torch.float64), torch.randn(2, 4, 2).double()
    wrap = rsto.StiefelParameter if constrained else nn.Parameter
    one, memory = wrap(start.clone()), start.clone()
    for params in ([one, one], [wrap(memory), wrap(memory.T)]):

        def closure():
            second = params[1] if params[1] is one else params[1].T
            (params[0] * slopes[0] + second.square() * slopes[1]).sum().backward()

        optimizer = build(name, list(dict.fromkeys(params)), closure, lr=1e-4)
        for _ in range(6):
            optimizer.step(closure)
    assert (memory - one).norm() < (1e-3 if constrained else 1e-11) * (one - start).norm()


def test_interleaved_slices_are_not_tied():
    table = torch.zeros(2, 3)
    params = [nn.Parameter(column) for column in table.T]
    for p in params:
        p.grad = torch.ones(2)
    (optimizer := rsto.RSGD(params, 1.0)).step()
    assert (table == -1).all() and optimizer._plan.ties.depth == 1


@every_optimizer
def test_a_tensor_with_a_gradient_set_by_hand_is_stepped(name):
    plain, point = torch.ones(2), geoopt.ManifoldTensor(torch.eye(3)[0], manifold=geoopt.Sphere())
    frozen = nn.Parameter(torch.ones(2), requires_grad=False)

    def closure():
        for tensor in (plain, point, frozen):
            tensor.grad = torch.ones_like(tensor)

    build(name, [plain, point, frozen], closure).step(closure)
    assert (plain < 1).all() and (point[1:] < 0).all() and (frozen == 1).all()


@every_optimizer
def test_a_lazy_module_steps_as_in_torch_or_is_named(name):
    model, x = nn.Sequential(nn.LazyLinear(2), nn.LazyBatchNorm1d()), torch.randn(5, 3)

    def closure():
        model(x)[0].sum().backward()

    optimizer = build(name, model.parameters(), closure, model=model)
    optimizer.load_state_dict(optimizer.state_dict())
    if name in PAIRED:
        with pytest.raises(ValueError, match="0.weight belongs to a lazy module"):
            optimizer.step(closure)
        model(x)
    optimizer.step(closure)
    assert optimizer.state.keys() == set(model.parameters())


@every_optimizer
def test_a_parameter_that_is_given_another_shape_is_named(name):
    w = nn.Parameter(torch.ones(2, 3))

    def closure():
        w.square().sum().backward()

    optimizer = build(name, [("w", w)], closure)
    optimizer.step(closure)
    w.data = w.data.view(3, 2) if name != "RASA" else torch.ones(4, 5)
    if len(optimizer.state[w]) > 1:
        with pytest.raises(ValueError, match=r"state of w has shape.*del optimizer.state"):
            optimizer.step(closure)
        del optimizer.state[w]
    optimizer.step(closure)
    if name in SINGLE:
        w.data = torch.ones(7)
        del optimizer.state[w]
        with pytest.raises(ValueError, match=r"w has shape \(7,\), but its gradient"):
            optimizer.step()


@every_optimizer
def test_replaced_parameters_are_freed_and_those_still_held_keep_their_state(name):
    params, references = [held := rsto.StiefelParameter.random(4, 2)], []

    def closure():
        optimizer.param_groups[0]["params"][0][0].sum().backward()

    optimizer = build(name, params, closure)
    del params
    for _ in range(4):
        optimizer.step(closure)
        references.append(weakref.ref(optimizer.param_groups[0]["params"][0]))
        optimizer.param_groups[0]["params"][0] = rsto.StiefelParameter.random(4, 2)
    optimizer.step(closure)
    assert [reference() is None for reference in references] == [False, True, True, True]
    assert optimizer.state[held]["step"] == 1 and len(optimizer.state_dict()["state"]) == 1


@every_optimizer
def test_an_optimizer_is_freed_without_the_garbage_collector(name):
    w = rsto.StiefelParameter.random(4, 2)
    optimizer = build(name, [w], lambda: w[0].sum().backward())
    optimizer.step(lambda: w[0].sum().backward())
    gc.disable()
    try:
        reference = weakref.ref(optimizer)
        del optimizer
        assert reference() is None
    finally:
        gc.enable()


@every_optimizer
def test_a_model_is_converted_by_swapping_between_steps(name):
    run, expected = Run(name, cnn).train(2), Run(name, cnn).train(2)
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        run.model.double().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    for each in (run, expected):
        torch.manual_seed(1), each.train(3)
    assert_same(run.state(), expected.state())
    assert drift(run.model) < 1e-6


@pytest.mark.parametrize("name", SINGLE)
def test_a_step_in_inference_mode_does_not_spoil_the_next(name):
    run = Run(name)
    for step in range(3):
        run.optimizer.zero_grad(), run.closure()
        with torch.inference_mode(step == 0):
            run.optimizer.step()
    assert_same(run.state(), Run(name).train(3).state())


@pytest.mark.parametrize("name", METHODS)
def test_a_subclass_keeps_the_name_in_checkpoints(name):
    cls, options = METHODS[name]
    params = [rsto.StiefelParameter.random(3, 2)]
    child = type("Child", (cls,), {})(params, **{"lr": 0.1, **options})
    child.load_state_dict(build(name, params).state_dict())

"""On plain parameters, RSGD and RiemannianAdam cannot be told from torch's optimizers."""

import copy
import functools
import io
import pickle
import random
import sys
import warnings

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from tests.marks import half_slow
from tests.optim.kit import assert_close

# The import would otherwise freeze torch's backend flags for every other test.
with torch.backends.__allow_nonbracketed_mutation():
    from torch.testing._internal.common_optimizers import optim_db

pytestmark = pytest.mark.filterwarnings("error", "ignore:.* found no constrained")


def adamw(params, **options):
    return rsto.RiemannianAdam(params, decoupled_weight_decay=True, **options)


OURS = {torch.optim.SGD: rsto.RSGD, torch.optim.Adam: rsto.RiemannianAdam, torch.optim.AdamW: adamw}
SHAPES = [(), (3,), (3,), (3,), (2, 3), (2, 3), (2, 1, 2)]


class Side:
    """An optimizer, and the things that may happen to it. Both sides get the same dice."""

    def __init__(self, build, adam, seed):
        self.dice, self.adam = random.Random(seed), adam
        self.generator = torch.Generator().manual_seed(seed)
        self.dtype = self.dice.choice([torch.float64, torch.float64, torch.complex128])
        self.given = [self.group()]
        self.optimizer = build(self.given, **self.options())

    def noise(self, shape):
        return torch.randn(shape, dtype=self.dtype, generator=self.generator)

    def options(self):
        pick = self.dice.choice
        common = dict(
            lr=pick([0.1, 0.01]), weight_decay=pick([0, 0.3]), maximize=pick([0, 0, 1]) > 0
        )
        if self.adam:
            return dict(
                common, betas=(pick([0.0, 0.5, 0.9]), pick([0.5, 0.99])), eps=pick([1e-8, 0.1])
            )
        momentum, dampening = pick([0, 0.5, 0.9]), pick([0, 0, 0.3])
        nesterov = bool(momentum and not dampening and pick([0, 1]))
        return dict(common, momentum=momentum, dampening=dampening, nesterov=nesterov)

    def group(self):
        shapes = self.dice.choices(SHAPES, k=self.dice.randint(1, 5))
        amsgrad = {"amsgrad": self.dice.random() < 0.3} if self.adam else {}
        return {"params": [nn.Parameter(self.noise(s)) for s in shapes], "mine": [1], **amsgrad}

    @property
    def params(self):
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def moments(self):
        """Those of some parameter: its state, and the names of the tensors that are like it."""
        parameter = self.dice.choice(self.params)
        state = self.optimizer.state.get(parameter, {})
        return state, sorted(k for k in state if k not in ("step", "mine") and state[k] is not None)

    def set_gradients(self):
        missing = self.dice.choice([0, 0, 0.3])
        for p in self.params:
            p.grad = None if self.dice.random() < missing else self.noise(p.shape)

    def do_step(self):
        self.set_gradients()
        self.optimizer.step()

    do_step_again = do_step_a_third_time = do_step

    def do_step_with_an_idle_closure(self):
        self.set_gradients()
        self.params[0].grad = self.noise(self.params[0].shape)
        assert self.optimizer.step(lambda: 7) == 7

    def do_step_with_a_closure_that_edits(self):
        def closure():
            self.optimizer.zero_grad()
            self.do_edit_group(), self.do_replace_entry(), self.do_edit_parameter()
            sum(p.abs().square().sum() for p in self.params).backward()

        self.optimizer.step(closure)

    def do_edit_group(self):
        self.dice.choice(self.given).update(self.options())

    def do_add_group(self):
        if len(self.given) < 3:
            self.given.append({**self.group(), **self.options()})
            self.optimizer.add_param_group(self.given[-1])

    def do_edit_parameter(self):
        self.dice.choice(self.params).data.mul_(0.9)

    def do_edit_entry(self):
        state, keys = self.moments()
        for key in keys:
            state[key].mul_(0.5)

    def do_replace_entry(self):
        state, keys = self.moments()
        state.update({key: state[key] * 2 for key in keys})

    def do_move_entry(self):
        state, keys = self.moments()
        for key in keys:
            state[key].data = state[key].data * 3

    def do_edit_count(self):
        state, _ = self.moments()
        in_place = self.dice.random() < 0.5
        if self.adam and "step" in state:
            state.update(
                step=state["step"].fill_(5) if in_place else torch.tensor(2.0, device="cpu")
            )

    def do_add_entry(self):
        state, keys = self.moments()
        if keys:  # torch's Adam takes any entry to mean that its own are there
            state["mine"] = torch.tensor(3.0, dtype=torch.float64)

    def do_forget(self):
        parameter, way = self.dice.choice(self.params), self.dice.randrange(8)
        if way == 0:
            self.optimizer.state.clear()
        elif way == 1:
            self.optimizer.state = type(self.optimizer.state)(dict)
        elif way < 5:
            self.optimizer.state.pop(parameter, None)
        else:
            self.optimizer.state[parameter].clear()

    def do_replace_parameter(self):
        group = self.dice.choice(self.optimizer.param_groups)
        index = self.dice.randrange(len(group["params"]))
        old = group["params"][index]
        new = group["params"][index] = nn.Parameter(old.detach() + 1)
        if old in self.optimizer.state:
            self.optimizer.state[new] = self.optimizer.state.pop(old)

    def do_tie(self):
        first, second = self.dice.choice(self.params), self.dice.choice(self.params)
        if first.shape == second.shape:
            second.data = first.data
        elif (first.shape, second.shape) == ((2, 3), (3,)):
            second.data = first.data[1]

    def do_save_and_load(self):
        torch.save(self.optimizer.state_dict(), file := io.BytesIO())
        self.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        self.given = list(self.optimizer.param_groups)

    def do_copy(self):
        clone = self.dice.choice([copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
        self.optimizer = clone(self.optimizer)
        self.given = list(self.optimizer.param_groups)


def assert_alike(ours, theirs, history=()):
    close = functools.partial(assert_close, rtol=1e-9, atol=1e-10, path=history)
    for own, other in zip(ours.param_groups, theirs.param_groups, strict=True):
        assert {k: own[k] for k in other if k not in ("params", "fused")}.items() <= other.items()
        for p, q in zip(own["params"], other["params"], strict=True):
            close(p.detach(), q.detach())
            mine, expected = dict(ours.state.get(p, {})), theirs.state.get(q, {})
            if isinstance(theirs, torch.optim.SGD):
                mine.pop("step", None)
            assert mine.keys() == expected.keys(), history
            for key, value in expected.items():
                close(mine[key], value)


@pytest.mark.parametrize(("cls", "fused", "seed"), half_slow(OURS, [None, False], range(25)))
def test_the_same_random_things_done_to_both(cls, fused, seed, monkeypatch):
    # On a GPU torch would step all parameters at once, which has no defined result for tied ones.
    module = sys.modules["torch.optim.optimizer"]
    monkeypatch.setattr(module, "_get_foreach_kernels_supported_devices", list)
    builds = functools.partial(OURS[cls], fused=fused), cls
    ours, theirs = (Side(build, cls is not torch.optim.SGD, seed) for build in builds)
    actions = [name for name in dir(Side) if name.startswith("do_")]
    history = random.Random(seed).choices(actions, k=50)
    for done, action in enumerate(history, 1):
        getattr(ours, action)(), getattr(theirs, action)()
        assert_alike(ours.optimizer, theirs.optimizer, history[:done])


INFOS = [info for info in optim_db if info.optim_cls in OURS]
every_info = pytest.mark.parametrize("info", INFOS, ids=lambda info: info.optim_cls.__name__)


@every_info
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("foreach", [None, False, True])
def test_torchs_own_configurations_and_schedulers(info, dtype, foreach):
    for given in info.optim_inputs_func("cpu"):
        for make_schedulers in info.scheduler_inputs:
            options = {"weight_decay": 0.01 * (info.optim_cls is torch.optim.AdamW), **given.kwargs}
            pair = []
            for build, switch in ((OURS[info.optim_cls], foreach), (info.optim_cls, False)):
                torch.manual_seed(0)
                params = [nn.Parameter(torch.randn(s, dtype=dtype)) for s in SHAPES]
                pair.append(optimizer := build(params, foreach=switch, **copy.deepcopy(options)))
                schedulers = [make(optimizer) for make in make_schedulers]
                for _ in range(3):
                    for p in params:
                        p.grad = torch.randn_like(p)
                    optimizer.step()
                    for scheduler in schedulers:
                        plateau = isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
                        scheduler.step(*[1.0] * plateau)
                optimizer.param_groups[0]["foreach"] = None
            assert_alike(*pair)


@every_info
def test_what_torch_refuses_is_refused(info):
    checked = 0
    for case in info.optim_error_inputs_func("cpu", torch.float32):
        given = case.optimizer_error_input
        if "foreach" in given.kwargs or "both floats" in case.error_regex:
            continue  # limits of torch's kernels, which we do not have
        params = [nn.Parameter(torch.ones(1))] if given.params is None else given.params
        with warnings.catch_warnings(), pytest.raises(case.error_type):
            warnings.simplefilter("error")
            OURS[info.optim_cls](params, **given.kwargs)
        checked += 1
    assert checked >= 7

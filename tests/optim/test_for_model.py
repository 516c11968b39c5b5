"""``for_model``, and the two rules that it adds."""

import copy
import warnings

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from rsto_torch._geoopt import geoopt
from tests.marks import since
from tests.optim.kit import assert_same, cnn, drift, images, through_a_file

KINDS = ["RSRM", "one_pass", "RSVRG", "RSPIDER", "RProxSPB", "RiemannianMuon"]
every_kind = pytest.mark.parametrize("kind", KINDS)


class Training:
    def __init__(self, kind, steps=24, **options):
        torch.manual_seed(0)
        self.model = cnn(dropout=0.0)
        x, y = images()
        self.batches = list(zip(x.split(16), y.split(16), strict=True))
        if kind in ("RSVRG", "RSPIDER", "RProxSPB"):
            options["full_closure"] = rsto.full_pass(self.loss, self.batches)
        if kind == "one_pass":
            kind, options["one_pass"] = "RSRM", True
        self.optimizer = getattr(rsto, kind).for_model(self.model, **options)
        self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)

    def loss(self, batch):
        return nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def train(self, steps):
        for _ in range(steps):
            batch = self.batches[self.optimizer.steps % 4]
            self.optimizer.step(lambda: self.loss(batch).backward())
            self.scheduler.step()
        return self

    def state(self):
        return [part.state_dict() for part in (self.model, self.optimizer, self.scheduler)]


def mixed():
    model = nn.ModuleDict(
        {
            "table": nn.Embedding(9, 6),
            "unit_table": rsto.constrain(nn.Embedding(9, 6), "weight", rsto.Sphere()),
            "frame": rsto.nn.OrthogonalLinear(6, 4),
            "rows": rsto.constrain(nn.Linear(6, 4, bias=False), "weight", rsto.Sphere()),
            "head": nn.Linear(100, 2),
            "norm": nn.LayerNorm(4),
            "frozen": nn.Linear(10_000, 1).requires_grad_(False),
        }
    )
    model.metric = rsto.SPDParameter.random(3, 3)
    model.point = geoopt.ManifoldParameter(torch.zeros(2, 3), geoopt.PoincareBall())
    return model


def layout(optimizer, model):
    names = {p: name for name, p in model.named_parameters()}
    return {g["name"]: {names[p] for p in g["params"]} for g in optimizer.param_groups}


@pytest.mark.parametrize("kind", [k for k in KINDS if k != "one_pass"])
def test_each_kind_of_parameter_has_its_group_step_and_decay(kind):
    model = mixed()
    optimizer = getattr(rsto, kind).for_model(model, lr=0.2, adam_lr=0.1, weight_decay=0.3)
    assert layout(optimizer, model) == {
        "muon": {"frame.weight", "rows.weight"},
        "angular": {"unit_table.weight", "metric", "point"},
        "matrices": {"table.weight", "head.weight"},
        "vectors": {"frame.bias", "head.bias", "norm.weight", "norm.bias"},
    }
    found = [(g["lr"], g["weight_decay"]) for g in optimizer.param_groups]
    assert found == [(0.2, 0), (0.2, 0), (0.1, 0.3), (0.1, 0)]
    assert optimizer.defaults["model"] is model


def test_adams_step_falls_with_the_fan_in_and_for_fine_tuning():
    def steps(width, **options):
        model = nn.Sequential(rsto.nn.OrthogonalLinear(2, 2), nn.Linear(width, 2))
        return [g["lr"] for g in rsto.RSRM.for_model(model, **options).param_groups]

    assert steps(100) == [0.015, 0.01, 0.01] and steps(2500) == [0.015, 0.002, 0.002]
    assert steps(100, finetune=True)[0] == 1e-3 and max(steps(100, finetune=True)[1:]) < 5e-4


@every_kind
@pytest.mark.parametrize("scale", [1 / 3, 1, 3])
def test_a_network_trains_with_no_warm_up_and_no_warning(kind, scale):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = Training(kind, 40, lr=0.015 * scale, adam_lr=0.02 * scale).train(40)
    assert max(map(run.loss, run.batches)) < 0.3 and drift(run.model) < 1e-5
    assert run.model[1].num_batches_tracked == 40 + 4


@every_kind
def test_it_resumes_exactly(kind):
    run = Training(kind).train(6)
    resumed = Training(kind)
    parts = resumed.model, resumed.optimizer, resumed.scheduler
    for part, state in zip(parts, through_a_file(run.state()), strict=True):
        part.load_state_dict(state)
    assert_same(resumed.train(5).state(), run.train(5).state())


def test_one_pass_rsrm_and_muon_are_one_method():
    runs = [Training(kind, weight_decay=0.1).train(8) for kind in ("one_pass", "RiemannianMuon")]
    assert_same(*(run.model.state_dict() for run in runs), 1e-5)


@pytest.mark.parametrize("options", [{"one_pass": True}, None], ids=str)
def test_without_a_closure_plain_parameters_follow_adamw(options):
    model = mixed()
    twin, kind = copy.deepcopy(model), rsto.RSRM if options else rsto.RiemannianMuon
    ours = kind.for_model(model, adam_lr=0.01, weight_decay=0.5, **(options or {}))
    decays = [{"params": [twin.head.weight]}, {"params": [twin.head.bias], "weight_decay": 0}]
    theirs = torch.optim.AdamW(decays, 0.01, weight_decay=0.5)
    for _ in range(4):
        for p, q in zip(model.parameters(), twin.parameters(), strict=True):
            p.grad = q.grad = torch.randn_like(p) if p.requires_grad else None
        ours.step(), theirs.step()
    assert_same(model.head.state_dict(), twin.head.state_dict(), 1e-6)


def test_a_penalty_covers_the_constrained_weights_alone():
    run = Training("RProxSPB", 60, prox=rsto.L1(0.05)).train(60)
    assert [g["prox"] is not None for g in run.optimizer.param_groups] == [True, False, False]
    assert (run.model[4].weight.abs() < 1e-3).float().mean() > 0.5
    assert run.model[6].weight.abs().min() > 0 and drift(run.model) < 1e-5


def test_options_replace_the_chosen_ones():
    groups = Training("RSRM", correction=0.7, precondition="adam").optimizer.param_groups
    assert {(g["correction"], g["precondition"]) for g in groups} == {(0.7, "adam")}


def test_a_tensor_step_is_not_shared_between_groups():
    run = Training("RSRM", lr=torch.tensor(0.1), adam_lr=torch.tensor(0.01)).train(3)
    expected = Training("RSRM", lr=0.1, adam_lr=0.01).train(3)
    found = [float(step) for step in run.scheduler.get_last_lr()]
    assert found == pytest.approx(expected.scheduler.get_last_lr())


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: cnn().parameters(), {}, "takes the model itself"),
        (cnn, {"lr": "auto"}, "lr='auto' is not valid: it must be .* for a network"),
        (cnn, {"adam_lr": -1}, "adam_lr=-1"),
        (cnn, {"weight_decay": -1}, "weight_decay=-1"),
        (cnn, {"finetune": "yes"}, "finetune='yes'"),
        (cnn, {"momentun": 0.5}, "momentun"),
        (lambda: cnn().requires_grad_(False), {}, "no parameter that requires"),
        (lambda: nn.LazyLinear(2), {}, "Call the model once"),
        (lambda: nn.Linear(2, 2), {"prox": rsto.L1(0.1)}, "the model has none"),
    ],
)
def test_bad_input_is_named(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rsto.RSRM.for_model(make(), **options)


@pytest.mark.parametrize("kind", [rsto.RSRM, rsto.RiemannianMuon])
def test_a_model_without_constraints_gets_one_warning(kind):
    with pytest.warns(UserWarning, match="found no constrained parameter") as caught:
        kind.for_model(nn.Linear(2, 2))
    assert len(caught) == 1


def tangent(x, v):
    return v - x @ (x.T @ v + v.T @ x) / 2


def retracted(x):
    q, r = torch.linalg.qr(x)
    return q * r.diagonal().sign()


@since("2.9", "torch.optim.Muon")
def test_the_muon_rule_is_torchs_on_plain_matrices():
    torch.manual_seed(0)
    ours, theirs = (nn.Parameter(torch.zeros(6, 6)) for _ in range(2))
    optimizers = [
        rsto.RSGD([ours], 0.1, precondition="muon", betas=(0.9, 0.999)),
        torch.optim.Muon([theirs], 0.1, weight_decay=0, momentum=0.9),
    ]
    for _ in range(5):
        ours.grad = theirs.grad = torch.randn(6, 6) + 3 * torch.eye(6)
        for optimizer in optimizers:
            optimizer.step()
    assert_same(ours, theirs, 0.02)  # torch iterates in bfloat16
    assert ours.abs().max() > 0.3


def test_the_angular_rule_is_adam_at_the_size_of_the_entries():
    w = rsto.StiefelParameter.random(25, 3, dtype=torch.float64)
    optimizer = rsto.RSGD([w], 0.01, precondition="angular", betas=(0.5, 0.9), eps=0.0)
    x, mean, squares = w.detach().clone(), 0, 0
    for t in range(1, 5):
        w.grad = torch.randn_like(x)
        g = tangent(x, w.grad)
        mean, squares = tangent(x, 0.5 * mean + 0.5 * g), 0.9 * squares + 0.1 * g**2
        direction = mean / (1 - 0.5**t) / (squares / (1 - 0.9**t)).sqrt()
        x = retracted(x - 0.01 * 4 / 25**0.5 * tangent(x, direction))
        optimizer.step()
    assert_same(w.detach(), x, 1e-10)


@pytest.mark.parametrize("rule", ["muon", "angular"])
def test_a_step_turns_a_sphere_alike_whatever_its_radius(rule):
    start, gradient = rsto.Sphere().random(6, 8).detach(), torch.randn(6, 8)
    ends = []
    for radius in (1.0, 50.0):
        w = rsto.SphereParameter(start * radius, radius=radius)
        w.grad = gradient
        rsto.RSGD([w], 0.01, precondition=rule).step()
        ends.append(w.detach() / radius)
    assert_same(*ends, 1e-6)
    assert 0.005 < (ends[0] - start).norm(dim=1).mean() < 0.05

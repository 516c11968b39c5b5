"""Models, optimizers and comparisons that the tests of training loops share."""

import copy
import io

import torch
from torch import nn

import rsto_torch as rsto

PERIOD = 4
METHODS = {
    "RSRM": (rsto.RSRM, {}),
    "RSVRG": (rsto.RSVRG, {"period": PERIOD}),
    "RSPIDER": (rsto.RSPIDER, {"period": PERIOD}),
    "RProxSPB": (rsto.RProxSPB, {"period": PERIOD, "prox": rsto.L1(1e-3)}),
    "RSGD": (rsto.RSGD, {"momentum": 0.5}),
    "RiemannianAdam": (rsto.RiemannianAdam, {"amsgrad": True}),
    "RASA": (rsto.RASA, {}),
    "RProxSGD": (rsto.RProxSGD, {"prox": rsto.L1(1e-3)}),
    "RiemannianMuon": (rsto.RiemannianMuon, {}),
    "one_pass": (rsto.RSRM, {"one_pass": True, "correction": 0.1}),
}
SPARSE = {
    "SparseRiemannianAdam": (rsto.SparseRiemannianAdam, {}),
    "SparseRiemannianSGD": (rsto.SparseRiemannianSGD, {"momentum": 0.5}),
}
ALL = list(METHODS)
PAIRED, SINGLE, REFRESHING = ALL[:4], ALL[4:], ALL[1:4]


def build(name, params, full=None, **options):
    """An optimizer by name; only those that need ``full`` are given it."""
    cls, defaults = (METHODS | SPARSE)[name]
    if name in REFRESHING:
        options["full_closure"] = full
    return cls(params, **{"lr": 0.02, **defaults, **options})


class Network(nn.Module):
    """Two weights that share a stack, one that is wide, and Euclidean ones."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.head = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 2)
        for layer in self.children():
            rsto.constrain(layer, "weight", rsto.Stiefel())
        self.bypass = False

    def forward(self, x):
        x = self.first(x.to(self.first.weight.dtype)).tanh()
        return self.head(x if self.bypass else self.second(x).tanh())


def cnn(dropout=0.1, norm=True):
    return nn.Sequential(
        rsto.nn.OrthogonalConv2d(1, 4, 3),
        nn.BatchNorm2d(4) if norm else nn.Identity(),
        nn.ReLU(),
        nn.Dropout(dropout),
        rsto.nn.OrthogonalConv2d(4, 4, 3),
        nn.Flatten(),
        nn.Linear(16, 2),
    )


def images(count=64):
    """Noise, which is brighter in its upper half for class 1 and darker for class 0."""
    generator = torch.Generator().manual_seed(1)
    labels = torch.arange(count) % 2
    x = torch.randn(count, 1, 6, 6, generator=generator)
    x[:, :, :3] += (2 * labels - 1).view(-1, 1, 1, 1)
    return x, labels


class Run:
    """A model, fixed batches and an optimizer. The step count picks the batch."""

    def __init__(self, name, kind=Network, dtype=torch.float32, seed=0, groups=None, **options):
        torch.manual_seed(seed)
        self.model = kind().to(dtype)
        if isinstance(self.model, Network):
            x = torch.sin(torch.arange(96.0).square()).view(24, 4)
            y = (x[:, 0] > 0).long()
        else:
            x, y = images(24)
        self.batches = list(zip(x.to(dtype).split(6), y.split(6), strict=True))
        self.full = rsto.full_pass(self.loss, self.batches)
        params = self.model.parameters() if groups is None else groups(self.model)
        self.optimizer = build(name, params, self.full, **{"model": self.model, **options})

    def loss(self, batch):
        output = self.model(batch[0])
        output = output.to(torch.promote_types(output.dtype, torch.float32))
        return nn.functional.cross_entropy(output, batch[1])

    @property
    def batch(self):
        return self.batches[self.optimizer.steps % len(self.batches)]

    def closure(self):
        loss = self.loss(self.batch)
        loss.backward()
        return loss

    def train(self, steps, before=None):
        for _ in range(steps):
            if before is not None:
                before(self)
            self.optimizer.step(self.closure)
        return self

    def state(self):
        return copy.deepcopy(
            {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        )

    def load(self, state):
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        return self


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True, map_location="cpu")


def assert_close(actual, expected, rtol, atol, path=""):
    """torch's, which is slow, unless two plain tensors of one kind pass at a glance."""
    plain = type(actual) is type(expected) is torch.Tensor and expected.layout == torch.strided
    kinds = plain and {(t.shape, t.dtype, t.device, t.layout) for t in (actual, expected)}
    if plain and len(kinds) == 1 and expected.is_cpu:
        inexact = expected.is_floating_point() or expected.is_complex()
        if torch.equal(actual, expected) or inexact and actual.allclose(expected, rtol, atol):
            return
    torch.testing.assert_close(
        actual, expected, rtol=rtol, atol=atol, msg=lambda text: f"{path}: {text}"
    )


def assert_same(actual, expected, tolerance=0.0, path=""):
    """Compare nested containers; bit for bit, unless there is a tolerance."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys(), path
        for key in expected:
            assert_same(actual[key], expected[key], tolerance, f"{path}/{key}")
    elif isinstance(expected, list | tuple):
        for index, pair in enumerate(zip(actual, expected, strict=True)):
            assert_same(*pair, tolerance, f"{path}/{index}")
    elif isinstance(expected, torch.Tensor):
        assert_close(actual, expected, 0, tolerance, path)
    else:
        assert actual == expected, path


def drift(model):
    """The largest entry of |XᵀX - I| over the model's manifold parameters."""
    worst = []
    for parameter in model.parameters():
        if hasattr(parameter, "manifold"):
            x = parameter.detach().double().flatten(1)
            gram = x @ x.T if len(x) < x.shape[1] else x.T @ x
            worst.append((gram - torch.eye(len(gram), device=gram.device)).abs().max().item())
    return max(worst)

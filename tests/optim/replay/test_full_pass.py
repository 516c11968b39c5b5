"""`full_pass` in one process."""

import collections
import dataclasses
import gc
import random
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, RandomSampler

import rsto_torch as rsto
from tests.devices import placed
from tests.optim.kit import Network, assert_same, cnn, images

DATA = torch.sin(torch.arange(44.0, dtype=torch.float64).square()).view(11, 4)
Pair = collections.namedtuple("Pair", "x longer")


@dataclasses.dataclass
class Record:
    title: str
    x: torch.Tensor


def gradients(model):
    return [p.grad for p in model.parameters()]


def whole(model):
    loss = model(DATA).square().mean()
    return loss.detach(), torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x: x, lambda batch: batch),
        (lambda x: Pair(x, torch.zeros(50)), lambda batch: batch.x),
        (lambda x: {"name": "a", "step": torch.tensor(1), "x": [x]}, lambda batch: batch["x"][0]),
        (lambda x: Record("a", x), lambda batch: batch.x),
        (lambda x: x.cpu().numpy(), lambda batch: torch.tensor(batch)),
    ],
)
def test_unequal_batches_give_the_mean_over_samples(pack, unpack, known):
    model = Network().double()
    batches = [pack(x) for x in DATA.split([5, 0, 5, 1])]
    full = rsto.full_pass(
        lambda b: model(unpack(b)).square().mean(), batches, model if known else None
    )
    loss, expected = whole(model)
    assert_same((full(), gradients(model)), (loss, expected), 1e-14)
    with torch.no_grad():
        full()
    assert_same(gradients(model), [2 * gradient for gradient in expected], 1e-14)


@pytest.mark.filterwarnings("ignore:None of the inputs")  # torch's, on nested checkpoints
@pytest.mark.parametrize("reentrant", [True, False])
def test_leaves_behind_nested_checkpoints_are_found(reentrant):
    model = Network().double()

    def inner(x):
        return checkpoint(model.second, model.first(x).tanh(), use_reentrant=reentrant).tanh()

    def loss_fn(x):
        hidden = checkpoint(inner, x.clone().requires_grad_(), use_reentrant=reentrant)
        return model.head(hidden).square().mean()

    loss = rsto.full_pass(loss_fn, DATA.split(4))()
    assert_same((loss, gradients(model)), whole(model), 1e-14)


def test_inputs_that_require_a_gradient_do_not_pile_up():
    w, inputs = nn.Parameter(torch.ones(4)), []

    def loss_fn(batch):
        gc.collect(0)
        assert sum(reference() is not None for reference in inputs) <= 1
        x = batch.clone().requires_grad_()
        inputs.append(weakref.ref(x))
        return (x * w).mean()

    rsto.full_pass(loss_fn, DATA.split(2))()
    assert len(inputs) == 6


def test_bfloat16_gradients_are_summed_in_float32():
    w = nn.Parameter(torch.ones((), dtype=torch.bfloat16))
    loss = rsto.full_pass(lambda x: w * x[0], torch.ones(600, dtype=torch.bfloat16).split(1))()
    assert w.grad == 1 and loss == 1


def test_the_models_buffers_stay_and_a_failure_leaves_the_gradients():
    model, batches = cnn(), list(images()[0].split(16))
    before = [buffer.clone() for buffer in model.buffers()]
    full = rsto.full_pass(lambda x: model(x).mean(), batches, model)
    full()
    kept = [gradient.clone() for gradient in gradients(model)]
    batches.append(torch.ones(3, 2, 6, 6))
    with pytest.raises(RuntimeError, match="channels"):
        full()
    assert_same((list(model.buffers()), gradients(model)), (before, kept))


class Shuffler:
    """A loader that keeps its order, position and generator in itself."""

    def __init__(self):
        self.order, self.random = list(range(11)), random.Random(0)

    def __iter__(self):
        self.random.shuffle(self.order)
        self.position = 0
        while self.position < 11:
            self.position += 4
            yield DATA[self.order[self.position - 4 : self.position]]


def own(**options):
    """Its data are on the host, since a forked worker cannot use a GPU."""
    return DataLoader(DATA.cpu(), 4, generator=torch.Generator().manual_seed(5), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DataLoader(DATA, 4, shuffle=True),
        lambda: own(shuffle=True),
        lambda: own(shuffle=True, num_workers=1, persistent_workers=True, timeout=30),
        Shuffler,
    ],
    ids=["global generator", "own generator", "persistent workers", "stateful"],
)
def test_a_loop_over_the_same_loader_sees_what_it_would_alone(make):
    model, loader = Network().double(), make()
    torch.manual_seed(1)
    alone = make()
    expected = [batch for _ in range(2) for batch in alone]
    seen, counted = [], []

    def loss_fn(batch):
        counted.append(len(batch))
        return model(placed(batch)).square().mean()

    optimizer = rsto.RSVRG(
        model.parameters(), 0.1, period=2, full_closure=rsto.full_pass(loss_fn, loader)
    )
    torch.manual_seed(1)
    for _ in range(2):
        for batch in loader:
            seen.append(batch)
            optimizer.step(lambda: model(placed(batch)).square().mean().backward())
    assert_same(seen, expected)
    assert sum(counted) == 3 * len(DATA)


def test_a_seeded_sampler_of_subsets_draws_anew_at_each_refresh():
    w, seen = nn.Parameter(torch.ones(4)), []
    sampler = RandomSampler(DATA, num_samples=5, generator=torch.Generator().manual_seed(0))
    loader = DataLoader(DATA, 5, sampler=sampler)
    full = rsto.full_pass(lambda x: (seen.append(x), (x * w).mean())[1], loader)
    optimizer = rsto.RSPIDER([w], 0.1, full_closure=full)
    for _ in range(3):
        optimizer.step(lambda: w.sum().backward())
    assert len({x.sum().item() for x in seen}) == 3


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        ([], r"loader=\[\] is empty"),
        (DataLoader(DATA, 20, drop_last=True), "is empty.*drop_last"),
        ((x for x in DATA), "one-shot"),
        (iter([DATA]), "one-shot"),
        (DATA, "loader is a Tensor"),
        (DATA.cpu().numpy(), "loader is a ndarray"),
        (torch.utils.data.TensorDataset(DATA), "loader is a TensorDataset"),
        (None, "loader is a NoneType"),
    ],
)
def test_a_bad_loader_is_refused_at_once(loader, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rsto.full_pass(torch.mean, loader)


@pytest.mark.parametrize(
    ("loss_fn", "loader", "message"),
    [
        (lambda w: w * torch.ones(2), [DATA], "mean loss"),
        (lambda w: w.detach(), [DATA], "mean loss"),
        (lambda w: (2 * w).backward(), [DATA], "not None"),
        (lambda w: 2 * w, ["text"], "type str holds no tensor"),
        (lambda w: 2 * w, [DATA[:0]], "gave no sample"),
    ],
)
def test_a_bad_loss_or_batch_is_named(loss_fn, loader, message):
    w = nn.Parameter(torch.ones(()))
    with pytest.raises((ValueError, TypeError), match=message):
        rsto.full_pass(lambda batch: loss_fn(w), loader)()

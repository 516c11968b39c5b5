"""Steps by the Triton kernels: the verdict, the tables, the first comparison, and training."""

import copy

import pytest
import torch
from torch import nn

import rsto_torch as rsto
from benchmarks.networks.tasks.ordinary import GPT
from rsto_torch import kernels
from rsto_torch.kernels.triton import launch, products, spheres
from tests.kernels.kit import CAPTURED, LEARNT, draws, exact, gap, route, stepped, weights
from tests.monitor.support import read
from tests.optim.kit import assert_same, through_a_file
from tests.optim.step.test_accelerator import Operations


def network(**options):
    params = [*weights(LEARNT, (20, 12)), *weights(rsto.Stiefel(), (12, 5), count=1)]
    params += weights(None, (7,))
    with route("triton"):
        return stepped(rsto.RiemannianMuon, params, draws(params, 1), **options)


def everything(optimizer):
    return [p.detach().clone() for p in optimizer.param_groups[0]["params"]], {
        index: dict(entries) for index, entries in optimizer.state_dict()["state"].items()
    }


FAULTS = [(0, "grad"), (2, "grad"), (4, "grad"), (1, "data"), (3, "data"), (2, "residual")]
FAULTS += [(1, "size_avg_sq"), (4, "exp_avg_sq")]


@pytest.mark.parametrize("captured", [False, True])
def test_a_bad_step_writes_nothing(captured):
    optimizer = network(**CAPTURED if captured else {})
    params, good = optimizer.param_groups[0]["params"], optimizer.state_dict()
    for number, (index, name) in enumerate(FAULTS, 1):
        optimizer.load_state_dict(good)
        tensor = getattr(params[index], name, optimizer.state[params[index]].get(name))
        value, tensor.view(-1)[-1] = tensor.view(-1)[-1].clone(), [torch.nan, torch.inf][number % 2]
        before = everything(optimizer)
        with route("triton"):
            if captured:
                optimizer.step()
            else:
                with pytest.raises(
                    FloatingPointError, match=f"param{index} .* not finite"
                ) as error:
                    optimizer.step()
                assert not hasattr(error.value, "__notes__")
        torch.testing.assert_close(everything(optimizer), before, rtol=0, atol=0, equal_nan=True)
        assert (optimizer.steps, optimizer.skipped_steps) == (1, captured)
        tensor.view(-1)[-1] = value


def test_a_weight_that_was_edited_is_brought_back():
    optimizer = network()
    frame = optimizer.param_groups[0]["params"][2]
    frame.data.copy_(nn.functional.normalize(torch.randn(12, 5), dim=0))
    with route("triton"), pytest.warns(UserWarning, match="param2 is not on the Stiefel"):
        optimizer.step()
    assert frame.manifold.check_point_on_manifold(frame) and optimizer.steps == 2


def test_the_one_read_comes_after_the_last_launch(monkeypatch):
    optimizer, reads, device_of = network(), [], torch.cuda.device_of
    monkeypatch.setattr(torch.cuda, "device_of", lambda x: reads.append(seen.reads) or device_of(x))
    with route("triton"), Operations() as seen:
        optimizer.step()
    assert len(reads) > 50 and not any(reads) and seen.reads == 1


def test_a_resumed_run_and_a_watched_one_take_the_same_steps(tmp_path):
    optimizer = network(max_grad_norm=1.0)
    params = optimizer.param_groups[0]["params"]
    twin = rsto.RiemannianMuon(copy.deepcopy(params), precision="mixed")
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    general = copy.deepcopy(twin)
    general.param_groups[0]["fused"] = False
    for name, each in (("kernels", twin), ("general", general)):
        for p, other in zip(each.param_groups[0]["params"], params, strict=True):
            p.grad = other.grad.clone()
        with rsto.TensorBoardMonitor(each, tmp_path / name, every=1), route("triton"):
            each.step()
            name == "general" and optimizer.step()
    assert_same(everything(twin), everything(optimizer))
    found, expected = read(tmp_path / "kernels"), read(tmp_path / "general")
    assert found.keys() == expected.keys()
    assert all(found[tag] == pytest.approx(expected[tag], 0.01, 1e-5) for tag in found)


def test_gradients_may_move_and_need_not_be_aligned():
    """As DistributedDataParallel's views of one buffer."""
    start = [*weights(LEARNT, (16, 32)), *weights(None, (5000,))]
    gradients = draws(start, 3)
    with route("triton") as chosen:
        expected = stepped(rsto.RiemannianMuon, start, gradients)
        found = rsto.RiemannianMuon(params := copy.deepcopy(start), 0.03, precision="mixed")
        for offset, each in enumerate(gradients):
            bucket = torch.cat([torch.zeros(offset), *(g.flatten() for g in each)])[offset:]
            for p, view in zip(params, bucket.split([p.numel() for p in params]), strict=True):
                p.grad = view.view_as(p)
            found.step()
    assert gap(found, expected, start) < 1e-4 and not chosen[-2].aligned and chosen[0].aligned


def test_a_graph_keeps_its_tables_and_leaves_none_unfilled(monkeypatch, device):
    known = launch.table_of((1, 2, 2**40), device)
    assert known.tolist() == [1, 2, 2**40] and launch.table_of((1, 2, 2**40), device) is known
    monkeypatch.setattr(launch, "_CAPTURED", {})
    monkeypatch.setattr(launch, "_TABLES", launch._TABLES.copy())
    monkeypatch.setattr(launch, "is_capturing", lambda device: True)
    assert launch.table_of((1, 2, 2**40), device) is known is next(iter(launch._CAPTURED.values()))
    assert launch.table_of((3, 4), device) is not launch.table_of((3, 4), device)


def cannot_compile(*arguments, **named):
    raise RuntimeError("out of resources")


def forgets_the_diagonal(first, second, alpha=1, beta=0, diagonal=0):
    return products.symmetric(first, second, alpha, beta, 0.9 * diagonal)


@pytest.mark.parametrize(
    ("fault", "words"), [(cannot_compile, "out of resources"), (forgets_the_diagonal, "disagrees")]
)
def test_a_kernel_that_fails_its_first_comparison_gives_way(fault, words, monkeypatch):
    start = weights(LEARNT, (40, 16))
    gradients = draws(start, 2)
    monkeypatch.setattr(kernels, "_FAULTS", {})
    monkeypatch.setattr(spheres, "symmetric", fault)
    with pytest.raises(RuntimeError, match=f"SphereMuon for 40 × 16 .*{words}.* fused at None"):
        stepped(rsto.RiemannianMuon, start, gradients, fused=True)
    with pytest.warns(UserWarning, match=f"SphereMuon for 40 × 16 .*{words}") as caught:
        found = stepped(rsto.RiemannianMuon, start, gradients)
    assert len(caught) == 1
    monkeypatch.setattr(kernels, "runs_triton", lambda device: False)
    assert_same(exact(found), exact(stepped(rsto.RiemannianMuon, start, gradients)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_sound_kernels_pass_it_once_and_leave_the_random_numbers_alone(dtype, monkeypatch):
    monkeypatch.setattr(kernels, "_FAULTS", {})
    trials, fault_of = [], kernels.fault_of
    monkeypatch.setattr(kernels, "fault_of", lambda *given: trials.append(1) or fault_of(*given))
    blocks = rsto.Blocks([rsto.Stiefel(scale=2.0), rsto.Sphere(1, "learn")], [9, 24], dim=1)
    start = [*weights(blocks, (20, 33), dtype, 1), *weights(None, (9,), dtype)]
    rows = weights(rsto.Sphere(), (100, 9), dtype, 1)
    gradients, state = (draws(start, 2), draws(rows, 2)), torch.get_rng_state()
    options = dict(CAPTURED, max_grad_norm=1.0) if dtype is torch.bfloat16 else {}
    stepped(rsto.RiemannianMuon, start, gradients[0], **options)
    stepped(rsto.RiemannianAdam, rows, gradients[1], **options)
    assert list(kernels._FAULTS.values()) == [None] * len(trials) == [None] * 4
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("steps", [12, pytest.param(150, marks=pytest.mark.slow)])
def test_a_transformer_trains_to_the_references_loss(steps):
    text = torch.tensor(list(b"the quick brown fox jumps over the lazy dog. " * 20)) % 32
    losses = {}
    for name in ("triton", "reference"):
        torch.manual_seed(0)
        model = rsto.constrain_hidden(GPT(32, 32, 1))
        optimizer = rsto.RiemannianMuon(model.parameters(), total_steps=steps, precision="mixed")
        schedule, losses[name] = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps), []
        with route(name):
            for rows in text.unfold(0, 17, 1)[torch.randint(800, (steps, 16))]:
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(rows[:, :-1]).mT, rows[:, 1:])
                loss.backward()
                optimizer.step(), schedule.step(), losses[name].append(loss.item())
    found, expected = (sum(each[-5:]) / 5 for each in losses.values())
    assert found == pytest.approx(expected, abs=0.01) and found < 0.7 * losses["triton"][0]

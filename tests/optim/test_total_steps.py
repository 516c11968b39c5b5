"""The warm-up and the decay that ``total_steps`` brings."""

import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, LinearLR, StepLR

import rsto_torch as rsto
from tests.marks import since, slow
from tests.optim.kit import assert_same, through_a_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, PEAK = 60, 0.01
everywhere = pytest.mark.parametrize("capturable", [False, True], ids=["host", "device"])


class Slope:
    """Under a constant gradient, Adam moves a plain weight by just its step."""

    def __init__(self, total_steps=N, capturable=False):
        self.weight = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        lr = torch.tensor(PEAK, dtype=torch.float64) if capturable else PEAK
        group = {"params": [self.weight], "manifold": None}
        options = dict(total_steps=total_steps, euclidean_scale=1, eps=1e-16, capturable=capturable)
        self.optimizer = rsto.RiemannianMuon([group], lr, **options)

    def moves(self, steps, after=lambda: None, step=None):
        found = []
        for _ in range(steps):
            start, self.weight.grad = self.weight[0].item(), torch.ones_like(self.weight)
            (step or self.optimizer.step)(), after()
            found.append(start - self.weight[0].item())
        return found

    def set(self, lr):
        group = self.optimizer.param_groups[0]
        group["lr"] = group["lr"].fill_(lr) if group["capturable"] else lr


def planned(rate=None, total=N):
    rates = [PEAK * (1 - t / total) if rate is None else rate(t) for t in range(total)]
    warm_up = total // 20
    return [min(r, PEAK * (t + 1) / warm_up) if t + 1 < warm_up else r for t, r in enumerate(rates)]


@everywhere
def test_it_warms_up_and_decays_to_zero_and_then_says_how_to_go_on(capturable):
    run = Slope(capturable=capturable)
    assert run.moves(N) == pytest.approx(planned())
    with pytest.warns(UserWarning, match="beyond total_steps=60.*larger total_steps") as caught:
        assert run.moves(2) == pytest.approx([0, 0], abs=1e-15)
    assert len(caught) == 1


@everywhere
@pytest.mark.parametrize(
    ("make", "rate"),
    [
        (lambda o: LinearLR(o, 1, 0, N), None),
        (lambda o: StepLR(o, 20), lambda t: PEAK * 0.1 ** (t // 20)),
        (lambda o: LambdaLR(o, lambda _: 1), lambda _: PEAK),
        (lambda o: LambdaLR(o, lambda t: (t + 1) / 10), lambda t: PEAK * (t + 1) / 10),
    ],
    ids=["linear", "steps", "constant", "rising"],
)
def test_a_scheduler_takes_the_place_of_the_decay_below_the_warm_up(make, rate, capturable):
    run = Slope(capturable=capturable)
    assert run.moves(N, make(run.optimizer).step) == pytest.approx(planned(rate))


@everywhere
@pytest.mark.parametrize("lr", [PEAK, PEAK / 2, 50 * PEAK])
def test_so_does_a_loop_even_if_it_sets_the_same_value(lr, capturable):
    (run := Slope(capturable=capturable)).set(lr)
    assert run.moves(N, lambda: run.set(lr)) == pytest.approx(planned(lambda _: lr))


@everywhere
@pytest.mark.parametrize("way", ["state", "pickle", "copy", "scheduler dropped", "scheduler later"])
def test_it_resumes(way, capturable):
    run, resumed, after = Slope(capturable=capturable), Slope(), lambda: None
    run.moves(7, LinearLR(run.optimizer, 1, 0, N).step if "scheduler" in way else after)
    if way in ("pickle", "copy"):
        resumed = copy.deepcopy(run) if way == "copy" else pickle.loads(pickle.dumps(run))
    else:
        resumed.optimizer.load_state_dict(through_a_file(run.optimizer.state_dict()))
    expected = planned()[7:]
    if way == "scheduler later":
        after, expected = StepLR(resumed.optimizer, N).step, expected[:1] * (N - 7)
    assert resumed.moves(N - 7, after) == pytest.approx(expected)


def test_an_lr_that_was_set_once_stays_after_a_resume():
    (run := Slope()).moves(5), run.set(PEAK / 4)
    (resumed := Slope()).optimizer.load_state_dict(run.optimizer.state_dict())
    assert resumed.moves(5) == pytest.approx([PEAK / 4] * 5)


@everywhere
@pytest.mark.parametrize("scheduled", ["never", "before", "both"])
def test_a_finished_run_is_extended_by_a_larger_total(scheduled, capturable):
    run, longer, after = Slope(N, capturable), Slope(2 * N, capturable), lambda: None
    run.moves(N, after if scheduled == "never" else LinearLR(run.optimizer, 1, 0, N).step)
    after = LinearLR(longer.optimizer, 1, 0, N).step if scheduled == "both" else after
    longer.optimizer.load_state_dict(run.optimizer.state_dict())
    assert longer.optimizer.total_steps == 2 * N
    assert longer.moves(N, after) == pytest.approx(planned(total=2 * N)[N:])


def test_a_skipped_step_does_not_count_and_a_new_group_decays_too():
    run = Slope()
    run.optimizer.defaults["on_nonfinite"] = "skip"
    run.moves(30)
    run.weight.grad = torch.full_like(run.weight, torch.nan)
    run.optimizer.step(), run.optimizer.zero_grad()
    run.weight = nn.Parameter(torch.zeros(2, dtype=torch.float64))
    run.optimizer.add_param_group({"params": [run.weight]})
    assert run.moves(30) == pytest.approx(planned()[30:])


@since("2.13", "a compiled step")
@pytest.mark.parametrize("backend", ["aot_eager", slow("inductor")])
def test_one_compiled_graph_follows_the_schedule_and_an_lr_that_is_set(backend):
    torch.compiler.reset()
    run = Slope(capturable=True)
    step = torch.compile(run.optimizer.step, backend=backend)
    with warnings.catch_warnings(action="ignore"):
        first = run.moves(2, step=step)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert first + run.moves(6, step=step) == pytest.approx(planned()[:8])
        run.set(PEAK / 3)
        assert run.moves(2, step=step) == pytest.approx([PEAK / 3] * 2)


@pytest.mark.parametrize("kind", [rsto.RiemannianMuon, rsto.RSRM])
def test_a_network_ends_alike_with_and_without_the_scheduler(kind):
    ends = []
    for scheduled in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        optimizer = kind.for_model(rsto.constrain_hidden(model), total_steps=40)
        scheduler = LinearLR(optimizer, 1, 0, 40) if scheduled else None
        for x in torch.randn(40, 8, 4, dtype=torch.float64):
            optimizer.step(lambda: (model(x) - x[:, :1].abs()).square().mean().backward())
            scheduler and scheduler.step()
        ends.append(model.state_dict())
    assert_same(*ends, 1e-8)

import functools
import math
import shutil

import numpy as np
import pytest
import torch

from benchmarks.harness import store
from benchmarks.networks import finetune, report, sparse, study, tables
from benchmarks.networks.__main__ import main
from benchmarks.networks.methods import METHODS, methods_of
from benchmarks.networks.task import hold_out, holders
from benchmarks.networks.tasks import ORDINARY, TASKS, adapters, digits
from benchmarks.networks.training import Run, distance
from tests.marks import slow

mnist = functools.cache(digits.mnist)
STEPS = {"lr": 0.01, "adam_lr": 0.01}


@pytest.fixture(autouse=True)
def read_mnist_once(monkeypatch):
    monkeypatch.setattr(digits, "mnist", mnist)


@functools.cache
def quick(name):
    return TASKS[name](None, True)


def begin(task, method, **settings):
    steps = STEPS if METHODS[method].start else {}
    return Run(quick(task), METHODS[method], {**steps, **settings}, 0, 0, "cpu")


@pytest.mark.parametrize("name", [name if name == "spd" else slow(name) for name in TASKS])
def test_a_quick_run_reaches_the_page(name, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "EVALUATIONS", 2)
    monkeypatch.setattr(sparse, "VARIANTS", {m: v[2:4] for m, v in sparse.VARIANTS.items()})
    main(["--task", name, "--quick", "--seed", "4", "--out", str(tmp_path)])
    results = store.read(tmp_path / "quick" / f"{name}.json")
    runs = [record for key, record in results.items() if key.startswith("run")]
    assert {run["method"] for run in runs} == set(methods_of(name)) == set(results["seconds"])
    for run in runs:
        assert run["seed"] == 4 and math.isfinite(run["test"])
        if name == "sparse":
            assert run["zeros"] > 0
        elif name not in ORDINARY:
            free = METHODS[run["method"]].role == "unconstrained" or "size" in run["variant"]
            # The adapters' frames hardly move in eight steps.
            assert (run["distance"] < 1e-3) != free or name == "adapters"

    page = shutil.copy(report.PAGE, tmp_path / "page.md")
    report.main(["--results", str(tmp_path / "quick"), "--page", str(page)])
    assert tables.section(name, results) in page.read_text("utf-8")
    assert (tmp_path / "img" / "networks.png").exists()


def test_a_second_call_runs_only_what_is_missing(tmp_path, capsys):
    options = ["--task", "spd", "--quick", "--methods", "adamw", "--out", str(tmp_path)]
    main(options)
    capsys.readouterr()
    main([*options, "--seeds", "2"])
    printed = capsys.readouterr().out
    assert "seed 1" in printed and "seed 0" not in printed


def test_results_of_other_data_are_kept_and_not_used(tmp_path, capsys):
    x, y = np.eye(3) * np.random.default_rng(0).uniform(1, 2, (16, 1, 3)), np.arange(16) % 2
    np.savez(tmp_path / "mine.npz", x=x, y=y, x_test=x, y_test=y)
    options = ["--task", "spd", "--quick", "--methods", "adamw", "--out", str(tmp_path)]
    main(options)
    before = (tmp_path / "quick" / "spd.json").read_text()
    capsys.readouterr()
    main([*options, "--data", str(tmp_path / "mine.npz")])
    assert "seed 0" in capsys.readouterr().out
    assert [path.read_text() for path in tmp_path.glob("quick/spd.*.json")] == [before]


def test_the_page_shows_the_committed_results():
    page = report.PAGE.read_text("utf-8")
    assert report.filled(page, report.load(report.RESULTS)) == page
    assert finetune.section(store.read(report.RESULTS / "finetune.json")) in page


def test_fine_tuning_is_recorded_beside_the_best_adamw(tmp_path):
    finetune.main(["--quick", "--out", str(tmp_path)])
    results = store.read(tmp_path / "quick" / "finetune.json")
    for name in finetune.JOBS:
        trials = [v for k, v in results.items() if k.startswith(f"{name} / AdamW")]
        best = results[f"{name} / AdamW / {results[f'{name} / search']['settings']['lr']}"]
        assert len(trials) == 2 and best == min(trials, key=lambda trial: trial["validation"])
        before, ours = results[f"{name} / before"], results[f"{name} / ours"]
        assert all(0 < abs(ours[key] - before[key]) < 2 for key in ("new", "old"))
    assert finetune.section(results).count("| new |") == 4


@pytest.mark.parametrize("name", ["spd", "rnn", "cnn", "transformer"])
def test_every_method_starts_from_the_same_network(name):
    outputs = [begin(name, method).model(quick(name).test[0][:4]) for method in methods_of(name)]
    for output in outputs[1:]:
        torch.testing.assert_close(output, outputs[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "steps", "gradients"),
    # A first step has no earlier point, and a refresh reads its 4 batches besides.
    [("adamw", 24, 24), ("RSRM", 12, 1 + 2 * 11), ("RSVRG", 8, 2 * (4 + 1 + 2 * 3))],
)
def test_every_gradient_is_counted_and_the_schedule_ends_with_them(method, steps, gradients):
    run, batches = begin("rnn", method, length=3, refresh=4), []
    run.model.register_forward_hook(lambda m, x, y: batches.append(1) if m.training else None)
    passes = run.finish()["passes"][-1]
    assert (run.length, len(batches)) == (steps, gradients)
    assert passes == pytest.approx(gradients * 16 / 200)
    assert run.optimizer.param_groups[0]["lr"] == 0


@pytest.mark.parametrize("method", ["geoopt-adam", "parametrized", "RSRM"])
def test_divergence_is_a_result(method):
    assert begin("rnn", method, adam_lr=1e30).finish()["figure"][-1] == math.inf


def test_cached_lower_blocks_give_the_whole_models_predictions():
    task, (model, tokens) = quick("adapters"), adapters.load(quick=True)
    hidden, targets = task.test
    windows = tokens.unfold(0, adapters.LENGTH + 1, adapters.LENGTH + 1)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))[:32]]
    vocabulary, windows = windows[:, 1:].unique(), windows[-len(hidden) :]
    logits = model(windows[:, :-1]).last_hidden_state @ model.wte.weight[vocabulary].T
    assert torch.equal(vocabulary[targets], windows[:, 1:])
    torch.testing.assert_close(task.model()(hidden).log_softmax(-1), logits.log_softmax(-1))


@pytest.mark.parametrize("name", ORDINARY)
def test_constrain_hidden_finds_the_weights_that_muon_is_given(name):
    model = begin(name, "hidden").model
    constrained = [p for p in model.parameters() if hasattr(p, "manifold")]
    layers = [model.patches] if name == "vit" else []  # a convolution like any
    assert list(map(id, constrained)) == [id(layer.weight) for layer in (*layers, *holders(model))]


def test_the_large_task_reads_each_byte_once():
    task = TASKS["read-once"](None, False)
    (inputs, _), _ = task.folds[0]
    assert inputs.stride(0) == inputs.shape[1] and task.gradients * task.batch_size <= len(inputs)
    assert sum(p.numel() for p in task.model().parameters()) > 3e6


def test_the_defaults_are_tried_at_other_sizes(tmp_path):
    main(["--task", "small-gpt", "--quick", "--transfer", "--out", str(tmp_path)])
    results = store.read(tmp_path / "quick" / "small-gpt.json")
    cells = tables.transfer({"small-gpt": results}).splitlines()[2].split(" | ")[1:]
    assert len(cells) == 4 and all(float(cell.split()[0]) >= 0 for cell in cells)


def test_distance_is_the_worst_holders():
    model = quick("spd").model()
    holders(model)[1].weight.data[:, 0] *= 2
    assert distance(model) == pytest.approx(3, abs=1e-4)


def test_folds_partition_the_data():
    folds = hold_out(torch.arange(10), torch.arange(10), parts=3, count=3)
    assert sorted(torch.cat([held[0] for _, held in folds]).tolist()) == list(range(10))
    for kept, held in folds:
        assert sorted([*kept[0].tolist(), *held[0].tolist()]) == list(range(10))


@pytest.mark.parametrize("name", TASKS)
def test_no_committed_choice_is_at_the_edge_of_its_trials(name):
    results = store.read(report.RESULTS / f"{name}.json")
    split = ["split-muon"] * any(key.startswith("run / split-muon") for key in results)
    for method in filter(lambda method: METHODS[method].start, methods_of(name) + split):
        found = results[f"search / {method}"]
        assert found["bracketed"] and len(found["tried"]) < 24


def test_split_muon_orthogonalises_each_third_of_a_fused_weight():
    moves = []
    for method in ("tuned-muon", "split-muon"):
        settings = {**STEPS, "decay": 0.0, "forgetting": 0.1}
        run = Run(quick("small-gpt"), METHODS[method], settings, 0, 0, "cpu")
        start = (weight := run.model.blocks[0].heads.weight).detach().clone()
        next(run.steps())
        moves.append((weight.detach() - start).view(3, -1).norm(dim=1))
    assert moves[0].max() > 3 * moves[0].min() and moves[1].max() < 1.2 * moves[1].min()


def test_retuning_one_method_keeps_the_others(tmp_path):
    main(["--task", "spd", "--quick", "--retune", "geoopt-adam", "--out", str(tmp_path)])
    main(["--task", "spd", "--quick", "--methods", "geoopt-adam", "adamw", "--out", str(tmp_path)])
    results = store.read(tmp_path / "quick" / "spd.json")
    assert [key for key in results if key.startswith("search")] == ["search / geoopt-adam"]
    assert tables.runs(results, "geoopt-adam") and tables.runs(results, "adamw")


def test_peers_and_lengths_are_chosen_without_the_test_data():
    results = {"about": {"metric": "%"}, "seconds": {"one-pass": 3, "geoopt-adam": 2}}
    for method, variant, validation, test in [
        ("geoopt-adam", {}, 5, 9),
        ("renormalized", {}, 6, 1),
        ("one-pass", {"length": 0.25}, 5.5, 2),
        ("one-pass", {"length": 0.5}, 5, 7),
        ("one-pass", {}, 4, 3),
    ]:
        run = {"variant": variant, "figure": [validation], "test": test}
        results[f"run / {method} / {variant} / 0"] = run
    assert "| geoopt's Adam | 9.00 | 7.00 | 50% | 75% |" in tables.catch_up({"rnn": results})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--task", "rnn", "--data", "absent.npz"], "does not exist"),
        (["--task", "adapters", "--data", "singular.npz"], "Omit --data"),
        (["--task", "spd", "--data", "singular.npz"], "not symmetric positive"),
        (["--task", "spd", "--device", "abacus"], "--device abacus"),
        (["--task", "nanogpt", "--data", "absent.txt"], "cannot be read"),
        (["--task", "spd", "--transfer"], "--transfer needs"),
        (["--task", "spd", "--seeds", "0"], "--seeds 0"),
        (["--task", "spd", "--retune", "lion"], "--retune lion"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, y = np.ones((8, 3, 3)), np.arange(8) % 2
    np.savez("singular.npz", x=x, y=y, x_test=x, y_test=y)
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err

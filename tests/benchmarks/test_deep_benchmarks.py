import dataclasses
import functools
import math
import shutil

import numpy as np
import pytest
import torch

from benchmarks.deep import final, report, sparse, store, summary, tables, tuning
from benchmarks.deep.__main__ import main
from benchmarks.deep.methods import METHODS, methods_of
from benchmarks.deep.task import frames, hold_out
from benchmarks.deep.tasks import TASKS, adapters, digits
from benchmarks.deep.training import distance, train

mnist = functools.cache(digits.mnist)


@pytest.fixture(autouse=True)
def read_mnist_once(monkeypatch):
    monkeypatch.setattr(digits, "mnist", mnist)


@functools.cache
def quick(name):
    return TASKS[name](None, True)


def run(task, method, steps, count=4):
    build = tuning.builder(METHODS[method], steps)
    return train(task, build, task.folds[0], steps=count, seed=0, evaluations=2)


@pytest.mark.parametrize("name", TASKS)
def test_a_quick_run_reaches_the_page(name, tmp_path, monkeypatch):
    monkeypatch.setattr(final, "EVALUATIONS", 2)
    monkeypatch.setattr(sparse, "PENALTIES", {"L1": (1e-2,), "L21": (1e-2,)})
    main(["--task", name, "--quick", "--seed", "4", "--out", str(tmp_path)])
    result = store.read(tmp_path / "quick" / f"{name}.json")
    assert result["seeds"] == [4]
    if name == "sparse":
        assert all(row["runs"][0]["zeros"] > 0 for row in result["rows"])
    else:
        assert {row["method"] for row in result["rows"]} == set(methods_of(name))
        for row in result["rows"]:
            assert row["runs"][0]["distance"] < 1e-3
            assert math.isfinite(row["runs"][0]["quality"][-1])

    page = shutil.copy(report.PAGE, tmp_path / "page.md")
    report.main(["--results", str(tmp_path / "quick"), "--page", str(page)])
    assert tables.section(result) in page.read_text("utf-8")
    assert (tmp_path / "img" / "deep" / f"{name}.png").exists()


@pytest.mark.parametrize("name", ["spd", "rnn", "cnn"])
def test_every_method_starts_from_the_same_network(name):
    task, outputs = quick(name), []
    for method in methods_of(name):
        torch.manual_seed(0)
        model = task.model()
        METHODS[method].build(model, 0.1, 0.1)
        outputs.append(model(task.test[0][:4]))
    for output in outputs[1:]:
        torch.testing.assert_close(output, outputs[0], atol=1e-4, rtol=1e-4)


def test_our_adam_may_share_geoopts_tuning():
    ours, theirs = (run(quick("spd"), name, (0.1, 0.01))[0] for name in ("adam", "geoopt-adam"))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-4, rtol=0)


def test_both_passes_of_rsrm_are_counted():
    # Its first step has no earlier point.
    assert run(quick("spd"), "rsrm", (0.01, 0.01))[1].gradients == [3, 7]


@pytest.mark.parametrize("method", ["geoopt-sgd", "parametrized", "rsrm"])
def test_divergence_is_a_result_that_survives_json(method, tmp_path):
    curve = run(quick("rnn"), method, (0.1, 1e30))[1]
    store.write(tmp_path / "curve.json", dataclasses.asdict(curve))
    assert "Infinity" not in (tmp_path / "curve.json").read_text()
    assert store.read(tmp_path / "curve.json")["quality"][-1] == math.inf


def test_cached_lower_blocks_give_the_whole_models_predictions():
    task, (model, tokens) = quick("adapters"), adapters.load(quick=True)
    hidden, targets = task.test
    windows = tokens.unfold(0, adapters.LENGTH + 1, adapters.LENGTH + 1)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))[:32]]
    vocabulary, windows = windows[:, 1:].unique(), windows[-len(hidden) :]
    logits = model(windows[:, :-1]).last_hidden_state @ model.wte.weight[vocabulary].T
    assert torch.equal(vocabulary[targets], windows[:, 1:])
    torch.testing.assert_close(task.model()(hidden).log_softmax(-1), logits.log_softmax(-1))


def test_distance_is_the_worst_frames():
    model = quick("spd").model()
    frames(model)[1].weight.data[:, 0] *= 2
    assert distance(model) == pytest.approx(3, abs=1e-4)


def test_folds_partition_the_data():
    folds = hold_out(torch.arange(10), torch.arange(10), parts=3, count=3)
    assert sorted(torch.cat([held[0] for _, held in folds]).tolist()) == list(range(10))
    for kept, held in folds:
        assert sorted([*kept[0].tolist(), *held[0].tolist()]) == list(range(10))


def test_the_search_walks_to_a_distant_minimum():
    trials = tuning.search(lambda s: math.log(s[0] / 0.3) ** 2 + math.log(s[1]) ** 2, (0.03, 0.3))
    assert min(trials, key=trials.get) == (0.3, 1.0)


@pytest.mark.parametrize("name", TASKS)
def test_no_committed_choice_is_at_the_edge_of_its_trials(name):
    tuned = store.read_tuning(store.COMMITTED, name)
    assert tuned
    for entry in filter(lambda entry: entry["steps"], tuned.values()):
        trials, (lr, other) = {tuple(t[:2]): t[2] for t in entry["trials"]}, entry["steps"]
        for way in (-1, 1):
            assert trials[tuning.neighbour(lr, way), other] >= trials[lr, other]
            assert trials[lr, tuning.neighbour(other, way)] >= trials[lr, other]


def test_retuning_one_method_keeps_the_others(tmp_path):
    main(["--task", "spd", "--quick", "--retune", "geoopt-sgd", "--out", str(tmp_path)])
    new, old = (store.read_tuning(root, "spd") for root in (tmp_path / "quick", store.COMMITTED))
    assert {name for name in old if new[name] != old[name]} == {"geoopt-sgd"}


def test_a_short_schedule_must_match_the_best_peer_on_validation():
    tuned = {
        "geoopt-sgd": {"validation": {"0.25": 9, "0.5": 8, "1": 7}},
        "geoopt-adam": {"validation": {"0.25": 9, "0.5": 5, "1": 5}},
        "muon": {"validation": {"0.25": 4, "0.5": 3, "1": 2}},
    }
    assert [final.lengths(name, tuned) for name in tuned] == [[1], [1, 0.5], [1, 0.25]]


def test_the_recommended_setting_is_chosen_without_the_test_data():
    rows = [summary.Setting(m, 1.0, [{"quality": [q]}]) for m, q in [("muon", 1), ("rsrm", 9)]]
    tuned = {"muon": {"validation": {"1": 5}}, "rsrm": {"validation": {"1": 4}}}
    assert summary.recommended(rows, tuned).method == "rsrm"


def test_time_is_compared_with_the_first_peer_to_meet_the_target():
    def setting(method, quality):
        return summary.Setting(method, 1, [{"quality": quality, "seconds": [1, 2, 4]}])

    rows = [
        setting("geoopt-adam", [9, 6, 5]),
        setting("geoopt-sgd", [9, 5, 6]),
        setting("muon", [5, 4, 3]),
        setting("rsrm", [9, 8, 7]),
    ]
    assert [summary.time_ratio(row, rows) for row in rows] == [2, 1, 0.5, math.inf]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--task", "rnn", "--data", "absent.npz"], "does not exist"),
        (["--task", "adapters", "--data", "singular.npz"], "Omit --data"),
        (["--task", "spd", "--data", "singular.npz"], "not symmetric positive"),
        (["--task", "spd", "--device", "abacus"], "--device abacus"),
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

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.harness import store
from benchmarks.papers import command, recipes, report, sato, study, wang, zhang

PAPERS = {paper.name: paper for paper in report.PAPERS}


def read(directory):
    return json.loads((directory / "results.json").read_text())["tasks"]


@pytest.mark.slow
def test_every_quick_command_runs_and_the_report_is_written_from_them(tmp_path):
    for name, paper in PAPERS.items():
        command.main(paper, ["--quick", "--out", str(tmp_path / name)])
        records = read(tmp_path / name)
        for record in records:
            for method, curves in record["curves"].items():
                assert len(curves) == 3
                assert all(0 < curve["passes"][-1] <= record["passes"] for curve in curves), method
            runs = [curves[0]["figure"] for curves in record["curves"].values()]
            assert all(run[0] == pytest.approx(runs[0][0]) for run in runs)  # the same start
            assert min(run[-1] for run in runs) < runs[0][0]
        method, curves = next(iter(records[0]["curves"].items()))
        log = EventAccumulator(str(tmp_path / name / "tensorboard" / method)).Reload()
        logged = [event.value for event in log.Scalars(f"{records[0]['name']}/seed 0")]
        assert logged == pytest.approx(curves[0]["figure"])
        assert (tmp_path / name / "seconds.png").stat().st_size > 1000
    page = shutil.copy(Path(__file__).parents[2] / "docs" / "experiments.md", tmp_path)
    report.main(["--results", str(tmp_path), "--docs", str(tmp_path)])
    text = Path(page).read_text(encoding="utf-8")
    assert "60 matrices" in text and "not timed" not in text and "pca-mnist" not in text
    images = list((tmp_path / "img" / "papers").iterdir())
    assert len(images) == text.count("](img/") and all(image.name in text for image in images)
    assert "not timed" in report.section(wang.PAPER, read(tmp_path / "wang"), seconds=False)


def test_settings_are_reused_for_the_same_data_only(tmp_path, monkeypatch):
    searches, tune = [], study.tune
    monkeypatch.setattr(study, "tune", lambda *given: searches.append(given) or tune(*given))
    path, counts, figures = tmp_path / "mine.npz", [], []
    for seed in (1, 1, 2):
        np.savez(path, x=recipes.spd_matrices(12, 2, seed=seed).numpy())
        options = ["--quick", "--data", str(path), "--only", "mine", "--out", str(tmp_path)]
        command.main(zhang.PAPER, options)
        (record,) = read(tmp_path)
        counts.append(len(searches))
        figures.append(record["curves"]["R-SPIDER tuned"][0]["figure"])
    assert counts == [3, 3, 6] and figures[0] == figures[1] != figures[2]


@pytest.mark.parametrize("name", PAPERS)
def test_the_stored_settings_fit_the_synthetic_tasks(name):
    paper = PAPERS[name]
    for task, source in command._tasks(paper, command._parser(paper).parse_args([])):
        stored = store.read(study.TUNED / name / f"{task.name}.json")
        assert stored["about"]["key"] == study.key_of(task, source)
        for method in paper.methods(task):
            if method.like is None and method.step is not None:
                assert stored[f"search / {method.name}"]["bracketed"], (task.name, method.name)


@pytest.mark.parametrize(
    ("paper", "role", "x", "message"),
    [
        (sato, "", np.ones(5), "one sample to a row"),
        (sato, "", np.ones((30, 9)), "All samples of x are equal"),
        (sato, "", np.eye(30, 4), "rank 5 needs more"),
        (sato, "", np.ones((9, 3, 3)), "x[0] is not symmetric positive definite"),
        (sato, "", np.full((9, 9), np.nan), "none can be held out"),
        (sato, "video=", np.eye(9), "'video' is not a role"),
        (wang, "video=", np.eye(9), "(frames, height, width)"),
        (wang, "", np.full((30, 20), np.nan), "holds NaN"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, capsys, paper, role, x, message):
    np.savez(tmp_path / "mine.npz", x=x)
    with pytest.raises(SystemExit):
        command.main(paper.PAPER, ["--quick", "--data", f"{role}{tmp_path / 'mine.npz'}"])
    assert message in capsys.readouterr().err

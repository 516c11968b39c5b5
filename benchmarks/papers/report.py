"""Write the tables and pictures of docs/experiments.md from the five commands' results."""

import argparse
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.data import DataError
from benchmarks.harness.tables import fill, table
from benchmarks.papers import han_gao, plots, sato, wang, zhang, zhou
from benchmarks.papers.claims import UNTESTED, VERDICTS, Case, Claim, Record, standing
from benchmarks.papers.study import Paper, records_in

PAPERS = [module.PAPER for module in (han_gao, sato, zhou, zhang, wang)]
SIGNS = {1: "✓", 0: "=", -1: "✗"}
# Pictures of the data itself may be published for MNIST and generated data only.
PICTURES = {
    "sensitivity.png": ["han_gao/sensitivity.png"],
    "norms.png": ["sato/norms.png"],
    "variance.png": [f"wang/sparse-{x}-variance.png" for x in ("mnist-10-0.4", "synthetic")],
    "loadings.png": [f"wang/sparse-{x}-loadings.png" for x in ("mnist-10-0.4", "synthetic")],
    "video.png": ["wang/video-synthetic-long-split.png"],
}


def _cases(cases: list[Case]) -> str:
    """Each task's figure or, if there are many, the number of tasks with each outcome."""
    if len(cases) <= 4:
        return "<br>".join(f"{SIGNS[each.outcome]} {each.task}: {each.figure}" for each in cases)
    counts = Counter(each.outcome for each in cases)
    return ", ".join(f"{SIGNS[key]} {counts[key]} of {len(cases)}" for key in SIGNS if counts[key])


def _claim_row(claim: Claim, seconds: bool) -> list[str]:
    if claim.timed and not seconds:
        return [claim.text, "not timed", "", ""]
    sides = ([each for each in claim.cases if each.counts == side] for side in (True, False))
    return [claim.text, f"**{claim.verdict}**", *map(_cases, sides)]


def _figures(records: list[Record]) -> Iterator[list[str]]:
    names = list(dict.fromkeys(name for record in records for name in record["curves"]))
    yield ["last figure", *names]
    for r in records:
        cells = {n: standing(r, n)[1] + " †" * (n in r["unbracketed"]) for n in r["curves"]}
        yield [r["name"], *(cells.get(name, "") for name in names)]


def section(paper: Paper, records: list[Record], seconds: bool) -> str:
    """A paper's claims, its tasks, and every method's last figure, as Markdown."""
    claims = [_claim_row(claim, seconds) for claim in paper.claims(records)]
    parts = [table([["claim", "verdict", "at the paper's size", "on other tasks"], *claims])]
    tasks = [
        [r["name"], r["original"] or "–", f"{r['description']}; batch {r['batch']}"]
        + [f"{r['passes']:.3g}", r["label"]]
        for r in records
    ]
    parts.append(table([["task", "the paper's set-up", "ours", "passes", "figure"], *tasks]))
    parts.append(table(_figures(records)))
    if checks := [[each.text, _cases(each.cases)] for each in paper.checks(records) if each.cases]:
        parts.append(table([["check", "figure"], *checks]))
    if sparse := [
        (r["name"], *r["notes"]["sparsity"]) for r in records if "sparsity" in r["notes"]
    ]:
        rows = [[name, count, f"{share:.1%}"] for name, count, share in sparse]
        parts.append(table([["R-ProxSPB, first seed", "non-zeros", "variance explained"], *rows]))
    return "\n\n".join(parts)


def _overview(found: dict[str, list[Record]], seconds: bool) -> str:
    verdicts = [*VERDICTS.values(), UNTESTED]
    rows = [["paper", *verdicts]]
    for paper in PAPERS:
        claims = (claim for claim in paper.claims(found[paper.name]) if seconds or not claim.timed)
        counts = Counter(claim.verdict for claim in claims)
        rows.append([f"`{paper.name}`", *(counts[verdict] for verdict in verdicts)])
    return table(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Replace what lies between each paper's markers. Nothing is written if a result is missing."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers.report", description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("runs/papers"))
    parser.add_argument("--docs", type=Path, default=Path(__file__).parents[2] / "docs")
    parser.add_argument("--no-seconds", action="store_true", help="for runs on a busy machine")
    options = parser.parse_args(arguments)
    page, images = options.docs / "experiments.md", options.docs / "img" / "papers"
    if not page.is_file():
        parser.error(f"{page} does not exist. Give the docs directory as --docs.")
    text, found = page.read_text(encoding="utf-8"), {}
    for paper in PAPERS:
        try:
            records = records_in(folder := options.results / paper.name)
        except DataError as error:
            parser.error(str(error))
        if not records:
            parser.error(f"{folder} has no results. Run python -m benchmarks.papers.{paper.name}.")
        found[paper.name] = sorted(records, key=lambda r: (not r["counts"], r["name"]))
        text = fill(text, paper.name, section(paper, found[paper.name], not options.no_seconds))
    text = fill(text, "overview", _overview(found, not options.no_seconds))
    images.mkdir(parents=True, exist_ok=True)
    for name, records in found.items():
        plots.curves(records, "passes", images / f"{name}.png")
        plots.studies(records, options.results / name)
    for name, candidates in PICTURES.items():
        drawn = (options.results / candidate for candidate in candidates)
        if picture := next(filter(Path.exists, drawn), None):
            shutil.copyfile(picture, images / name)
    page.write_text(text, encoding="utf-8")
    print(f"Wrote {page} and {images}")


if __name__ == "__main__":
    main()

"""Write the tables and pictures of docs/experiments.md from the five commands' results."""

import argparse
import json
import shutil
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness.tables import fill, table
from benchmarks.papers import han_gao, plots, sato, wang, zhang, zhou
from benchmarks.papers.claims import Claim, Record, standing
from benchmarks.papers.command import Paper

PAPERS = [module.PAPER for module in (han_gao, sato, zhou, zhang, wang)]
# Pictures of the data itself may be published for MNIST and generated data only.
PICTURES = {
    "variance.png": ["sparse-mnist-variance.png", "sparse-synthetic-variance.png"],
    "loadings.png": ["sparse-mnist-loadings.png", "sparse-synthetic-loadings.png"],
    "video.png": ["video-synthetic-split.png"],
}


def _claim_row(claim: Claim, seconds: bool) -> list[str]:
    if claim.timed and not seconds:
        return [claim.text, "", "not timed"]
    figures = "<br>".join(f"{'✓' if met else '✗'} {figure}" for met, figure in claim.cases)
    return [claim.text, figures, f"**{claim.verdict}**"]


def section(paper: Paper, records: list[Record], seconds: bool) -> str:
    """A paper's claims, its tasks, and every method's last figure, as Markdown."""
    claims = [_claim_row(claim, seconds) for claim in paper.claims(records)]
    tasks = [
        [r["name"], r["description"], r["label"], f"{r['passes']:.3g}", str(r["batch"])]
        for r in records
    ]
    figures = []
    for name in dict.fromkeys(name for record in records for name in record["curves"]):
        cells = [
            standing(r, name)[1] + " †" * (name in r["unbracketed"]) if name in r["curves"] else ""
            for r in records
        ]
        figures.append([name, *cells])
    return "\n\n".join(
        [
            table([["claim", "our figure", "verdict"], *claims]),
            table([["task", "size", "figure", "passes", "batch"], *tasks]),
            table([["last figure", *(record["name"] for record in records)], *figures]),
        ]
    )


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
        path = options.results / paper.name / "results.json"
        if not path.is_file():
            parser.error(f"{path} is missing. Run python -m benchmarks.papers.{paper.name} first.")
        found[paper.name] = json.loads(path.read_text(encoding="utf-8"))["tasks"]
        body = section(paper, found[paper.name], not options.no_seconds)
        text = fill(text, paper.name, body)
    images.mkdir(parents=True, exist_ok=True)
    for name, records in found.items():
        plots.curves(records, "passes", images / f"{name}.png")
    for name, candidates in PICTURES.items():
        drawn = [options.results / "wang" / candidate for candidate in candidates]
        shutil.copyfile(next(filter(Path.exists, drawn), drawn[-1]), images / name)
    page.write_text(text, encoding="utf-8")
    print(f"Wrote {page} and {images}")


if __name__ == "__main__":
    main()

"""The paper's examples as jobs, and the page that concludes them."""

from pathlib import Path

from polyrate.data.examples import Example, write_example
from polyrate.data.experiments import STATES
from polyrate.reports import paper
from polyrate.reports.reproduction import reproduction_page
from polyrate.schemas.summary import Summary
from polyrate.tasks.job import Job

# By run: the example, and its configuration.
RUNS = {
    "two-storey-50hz": ("two-storey", None),
    "two-storey-30hz": ("two-storey-30hz", None),
    "truss-fused": ("truss", "fused"),
    "truss-acceleration": ("truss", "acceleration_only"),
    "four-storey-collocated": ("four-storey", "collocated"),
    "four-storey-non-collocated": ("four-storey", "non_collocated"),
    "four-storey-single-rate": ("four-storey", "single_rate"),
    "beam-200hz": ("beam", "multi_rate"),
    "beam-2000hz": ("beam", "single_rate"),
}


def write_examples(folder: Path) -> dict[str, Example]:
    return {name: write_example(name, folder / name) for name in dict(RUNS.values())}


def paper_jobs(examples: dict[str, Example]) -> dict[str, Job]:
    return {
        run: Job(examples[name].study, examples[name].study.parent, configuration)
        for run, (name, configuration) in RUNS.items()
    }


def conclude(
    examples: dict[str, Example], runs: dict[str, Summary], folder: Path
) -> dict[str, float]:
    """Writes the page, and returns the metrics of the parent run."""
    truths = {name: example.study.parent / STATES for name, example in examples.items()}
    notes = {name: example.note for name, example in examples.items()}
    page = reproduction_page(runs, folder, truths, notes)
    (folder / "report.html").write_text(page, encoding="utf-8")
    outcomes = [finding.agrees for found in paper.findings(runs).values() for finding in found]
    words = {"agree": True, "differ": False, "untested": None}
    return {f"findings/{word}": outcomes.count(outcome) for word, outcome in words.items()}

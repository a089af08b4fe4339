"""The paper's examples, simulated and run, with its figures beside ours."""

from functools import partial
from pathlib import Path

from polyrate.flows.batch import run_batch
from polyrate.flows.launch import PathLike, absolute
from polyrate.tasks.batch.reproduce import conclude, paper_jobs, write_examples


def reproduce(out: PathLike) -> Path:
    """Writes the studies to out/examples and each run to out/<its name>. Returns the page."""
    folder = absolute(out)
    examples = write_examples(folder / "examples")
    run_batch("reproduce", "paper", paper_jobs(examples), folder, partial(conclude, examples))
    return folder / "report.html"

"""A run's page and its figures."""

from pathlib import Path

from polyrate.reports.results import read_results
from polyrate.reports.run import run_page
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary


def write_report(study: Study, summary: Summary, out: Path) -> None:
    """Writes report.html and plots/*.png beside the run's Parquet files, if it has any."""
    page, plots = run_page(study, summary, read_results(study, summary, out))
    (out / "plots").mkdir(exist_ok=True)
    for name, image in plots.items():
        (out / "plots" / f"{name}.png").write_bytes(image)
    (out / "report.html").write_text(page, encoding="utf-8", errors="replace")

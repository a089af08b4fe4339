"""A run's page and its figures."""

from pathlib import Path

from polyrate.analysis.model.build import study_structure
from polyrate.analysis.model.user_model import definition
from polyrate.reports.results import read_results
from polyrate.reports.run import run_page
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary


def write_report(study: Study, summary: Summary, out: Path) -> None:
    """Writes report.html and plots/*.png beside the run's Parquet files, if it has any."""
    model = definition(study) if study.structure.type == "python" else study_structure(study)
    results = read_results(getattr(model, "drifts", {}), summary, out)
    page, plots = run_page(study, model, summary, results)
    (out / "plots").mkdir(exist_ok=True)
    for name, image in plots.items():
        (out / "plots" / f"{name}.png").write_bytes(image)
    (out / "report.html").write_text(page, encoding="utf-8", errors="replace")

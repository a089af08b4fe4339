"""A result for people to read: its page, its figures, and its display in a notebook."""

from pathlib import Path
from typing import TYPE_CHECKING

from polyrate.analysis.model.build import study_structure
from polyrate.analysis.model.user_model import definition
from polyrate.reports import units as unit_names
from polyrate.reports.page import render
from polyrate.reports.results import Z95, Results, read_results
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.manifest import SUMMARY
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Summary
from polyrate.structures.definition import Definition
from polyrate.structures.structure import Structure

if TYPE_CHECKING:
    from polyrate.reports.figures import Figure


def _model(study: Study) -> Structure | Definition:
    return definition(study) if study.structure.type == "python" else study_structure(study)


def units(study: Study) -> dict[str, str]:
    """By parameter."""
    return dict(_model(study).units)


def read(study: Study, summary: Summary, folder: Path) -> Results | None:
    """What a page shows of the Parquet files in a folder. None if the run left none."""
    return read_results(getattr(_model(study), "drifts", {}), summary, folder)


def write_report(study: Study, summary: Summary, out: Path) -> None:
    """Writes report.html and plots/*.png beside the run's Parquet files, if it has any."""
    from polyrate.reports.run import run_page  # matplotlib is slow to import

    page, plots = run_page(study, _model(study), summary, read(study, summary, out))
    (out / "plots").mkdir(exist_ok=True)
    for name, image in plots.items():
        (out / "plots" / f"{name}.png").write_bytes(image)
    (out / "report.html").write_text(page, encoding="utf-8", errors="replace")


def write_summary(summary: Summary, out: Path) -> None:
    (out / SUMMARY).write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")


def figure(study: Study, summary: Summary, results: Results, name: str) -> "Figure":
    from polyrate.reports.run import run_figures

    names = []
    for drawn, image in run_figures(study, _model(study), summary, results):
        if drawn == name:
            return image
        names.append(drawn)
    raise InputError(f"name: this result has no figure {name!r}. {suggest(str(name), names)}")


def card(study: Study, summary: Summary) -> str:
    """HTML for a notebook: the verdict, the warnings, the parameters and the first modes."""
    known = unit_names.of_parameters(_model(study))
    context = {"units": unit_names, "parameter_units": known, "z95": Z95}
    return render("card.html", study=study, summary=summary, **context)

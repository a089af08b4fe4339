import base64
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from made_up import frame_study, write_results
from PIL import Image
from rig import rig

from polyrate.analysis.evaluation.channels import as_read
from polyrate.analysis.model.build import study_structure
from polyrate.analysis.report import write_report
from polyrate.reports import figures
from polyrate.reports.page import number
from polyrate.reports.results import read_results
from polyrate.reports.sensor_plots import fits
from polyrate.reports.units import channel_unit, digits, prefixed
from polyrate.schemas.record import Channel
from polyrate.schemas.study import Study
from polyrate.schemas.summary import Event, InputResult, Summary

ODD = "<script>alert(1)</script> $\\nope{$ & 层"


class Page(HTMLParser):
    def __init__(self, study, summary, out):
        super().__init__()
        self.tags, self.links, self.words = set(), [], []
        write_report(study, summary, out)
        self.feed((out / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.words).split())
        self.plots = {file.stem for file in (out / "plots").iterdir()}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        if self.lasttag != "style":
            self.words.append(data)


def test_the_verdict_leads_and_the_page_needs_no_other_file(tmp_path):
    study = frame_study()
    summary = write_results(study, tmp_path, verdict="doubtful", warnings=["acc is upside down."])
    summary.parameters["k_2"].identified = False
    summary.parameters["k_2"].trades_with = ["k_1"]
    summary.errors, summary.baselines = {"u_1": 0.41}, {"df1": {"u_1": 2.6}}
    page = Page(study, summary, tmp_path)
    order = [
        "Verdict: doubtful",
        "acc is upside down.",
        "1 of 2 parameters",
        "k_1 10.000 kN/m ± 0.098",
    ]
    order += ["not identified ; trades off against k_1", "DF1 u_1 0.41% 2.6%"]
    assert sorted(order, key=page.text.index) == order
    assert page.plots == {"structure", "parameters", "sensors", "timeline", "motion"}
    assert all(link.startswith("data:") for link in page.links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in page.links} - {b""}
    assert embedded == {file.read_bytes() for file in (tmp_path / "plots").iterdir()}


def test_a_failed_run_has_a_page_with_its_reason(tmp_path):
    (tmp_path / "states.parquet").write_bytes(b"cut short")
    page = Page(frame_study(), Summary(verdict="failed", warnings=["Diverged at 3 s."]), tmp_path)
    assert "Verdict: failed The run stopped without a result. Diverged at 3 s." in page.text
    assert page.plots == {"structure"}


def space_truss(name):
    nodes = {"A": [0, 0, 0], "B": [3, 0, 0], "C": [1, 3, 0], name: [1.3, 1, 2.5]}
    members = {name + n: {"nodes": [n, name], "EA": 1e6, "mass_per_length": 1} for n in "ABC"}
    structure = {"nodes": nodes, "members": members, "supports": dict.fromkeys("ABC", "xyz")}
    return Study.model_validate(
        {
            "name": name,
            "structure": {"type": "truss"} | structure,
            "inputs": {f"{name}!": {"type": "force", "at": [f"{name}_y"], "measured": False}},
            "sensors": {
                name: {"type": "acceleration", "at": f"{name}_z"},
                "_gauge": {"type": "axial_strain", "at": f"{name}B", "holdout": True},
            },
        }
    )


@pytest.mark.filterwarnings("ignore:Glyph")
def test_users_text_stays_text(tmp_path):
    study = space_truss(ODD)
    page = Page(study, write_results(study, tmp_path, warnings=[ODD], configuration=ODD), tmp_path)
    assert "script" not in page.tags
    assert f"EA_{ODD}B" in page.text
    assert {"strain", "peak_strain"} <= page.plots


def test_dollars_are_drawn_as_dollars():
    def drawn(text):
        figure, (axes,) = figures.panels(1)
        figures.title(axes, text)
        axes.set_yticks([0.5], [text])
        return figures.png(figure)

    assert drawn("$a$") != drawn("$ a $")  # mathtext would ignore the spaces


def tower():
    sensors = {f"acc_{i}": {"type": "acceleration", "at": i} for i in range(1, 51)}
    sensors |= {f"gnss_{i}": {"type": "displacement", "at": i} for i in range(5, 51, 5)}
    wind = {"type": "force", "at": list(range(1, 51)), "measured": False}
    return frame_study(50, sensors, inputs={"wind": wind})


def test_fifty_storeys_and_sixty_sensors_fit_on_the_page(tmp_path):
    study = tower()
    page = Page(study, write_results(study, tmp_path, steps=300, row_group=9000), tmp_path)
    assert all(f"{name} " in page.text for name in [*study.sensors, "k_50"])
    assert "8 of the 60 sensors" in page.text
    for file in (tmp_path / "plots").iterdir():
        with Image.open(file) as image:
            assert image.height < 1.4 * image.width
    assert (tmp_path / "report.html").stat().st_size < 3e6


def matrices(folder):
    np.save(file := str(folder / "unit.npy"), np.eye(12))
    structure = {"type": "matrices", "mass": file, "stiffness": {"deck": file}}
    sensors = {"a": {"type": "acceleration", "at": 12}, "v": {"type": "velocity", "at": 3}}
    inputs = {"quake": {"type": "ground_acceleration"}, "jack": {"type": "force", "at": 7}}
    return frame_study(sensors=sensors, structure=structure, inputs=inputs)


@pytest.mark.parametrize("steps", [1, 200])
def test_a_model_from_matrices_with_nothing_estimated(tmp_path, steps):
    dofs = [str(i) for i in range(1, 13)]
    page = Page(
        matrices(tmp_path),
        write_results(matrices(tmp_path), tmp_path, steps, 50, dofs, {}),
        tmp_path,
    )
    assert "Matrices carry no geometry" in page.text
    assert page.plots == {"structure", "sensors", "timeline", "motion"}


def test_values_that_are_not_finite_are_shown_as_missing(tmp_path):
    study = frame_study()
    summary = write_results(study, tmp_path, verdict="failed", frequencies_hz=[0.0, np.nan])
    summary.parameters["k_1"].value, summary.parameters["k_1"].sd = np.nan, np.inf
    for name, column in (("states", "u_1"), ("parameters", "k_1"), ("sensors", "estimated")):
        file = tmp_path / f"{name}.parquet"
        pd.read_parquet(file).assign(**{column: np.inf}).to_parquet(file)
    page = Page(study, summary, tmp_path)
    assert "Do not use the values below" in page.text
    assert not {"nan", "inf", "none"} & set(page.text.lower().split())


def test_a_wild_sample_is_marked_without_flattening_the_plot(tmp_path):
    summary = write_results(frame_study(), tmp_path)
    rows = pd.read_parquet(tmp_path / "sensors.parquet")
    rows.loc[300, ["measured", "use"]] = 9999.0, "rejected"
    rows.to_parquet(tmp_path / "sensors.parquet")
    results = read_results(study_structure(frame_study()).drifts, summary, tmp_path)
    whole = fits(frame_study(), results, ["acc"]).axes[0]
    (mark,) = [line for line in whole.lines if line.get_marker() == "x"]
    assert whole.get_ylabel() == "mm/s²"
    assert tuple(mark.get_xydata()[0]) == (3.0, whole.get_ylim()[1])
    assert whole.get_ylim()[1] < 1.5


def test_pages_drawn_at_once_are_the_same(tmp_path):
    folders = [tmp_path / name for name in "abc"]
    for folder in folders:
        folder.mkdir()
        summary = write_results(frame_study(), folder, steps=200)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda folder: write_report(frame_study(), summary, folder), folders))
    assert len({(folder / "report.html").read_bytes() for folder in folders}) == 1


@pytest.mark.parametrize(
    ("value", "count", "text"),
    [(9997.23, 4, "9,997"), (0.99996, 4, "1.000"), (-1.6e7, 2, "-1.6e7"), (0.0123, 2, "0.012")],
)
def test_numbers(value, count, text):
    assert number(value, count) == text


def test_units_and_digits_suit_the_value():
    assert prefixed(2.1e7, "N") == (1e-6, "MN")
    assert prefixed(3e-3, "m/m") == (1e6, "µm/m")
    assert prefixed(0.004, "1/s") == (1, "1/s")
    assert [digits(9997.2, 5.2), digits(31.7, 9.0), digits(1.0, 0.0)] == [4, 2, 4]


def test_a_beam_without_gauges_shows_curvature_and_a_moment_in_its_own_unit(tmp_path):
    supports = {"0": "pinned", "4": "fixed"}
    beam = {"type": "beam", "length": 2, "elements": 4, "mass_per_length": 3, "EI": 5e3}
    inputs = {
        "quake": {"type": "ground_acceleration"},
        "twist": {"type": "force", "at": "1_rz", "measured": False},
    }
    sensors = {"tilt": {"type": "displacement", "at": "0_rz"}}
    study = frame_study(sensors=sensors, inputs=inputs, structure=beam | {"supports": supports})
    summary = write_results(study, tmp_path)
    states = pd.read_parquet(tmp_path / "states.parquet")
    states.assign(curvature_1=1e-4, f_twist=3.0).to_parquet(tmp_path / "states.parquet")
    page = Page(study, summary, tmp_path)
    assert {"curvature", "loads"} <= page.plots
    assert "100 µrad" in page.text
    assert channel_unit(study, "twist") == "N m"


def test_a_real_run_shows_its_spectra_modes_alternatives_and_events(tmp_path):
    r = rig()
    summary = r.run(tmp_path)
    spectra = pd.read_parquet(tmp_path / "spectra.parquet").query("sensor == 'acc_3'")
    assert np.median(spectra.modelled / spectra.measured) == pytest.approx(1, abs=0.2)

    summary.alternatives = [{name: 2 * p.value for name, p in summary.parameters.items()}]
    summary.events = [Event(kind="stiffness_change", parameter="k_2", time=12.5, percent=-20.0)]
    page = Page(Study.model_validate(r.study), summary, tmp_path)
    assert {"spectra", "mode_shapes"} <= page.plots
    assert "Alternative 1" in page.text and "k_2 12.5" in page.text


def test_a_peak_has_its_unit_and_says_if_that_was_assumed(tmp_path):
    study = frame_study()
    summary = write_results(study, tmp_path)
    (first,), second = summary.sensors, "ground"
    summary.inputs[second] = InputResult(measured=True, noise=0.1, noise_source="study")
    time, values = np.arange(3.0), np.array([0.5, -1.73, 1.0])
    channels = {
        first: Channel(time, values, unit="m/s^2"),
        second: Channel(time, 10 * values, unit="m", unit_assumed=True),
    }
    for results, name in ((summary.sensors, first), (summary.inputs, second)):
        results[name] = results[name].model_copy(update=as_read(channels[name]))
    text = Page(study, summary, tmp_path).text
    assert "1.73 m/s²" in text
    assert "17.3 m SI assumed: if it is not, set unit" in text
    assert text.count("SI assumed") == 1

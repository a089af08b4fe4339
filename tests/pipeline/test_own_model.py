"""`type = "python"`: from the user's file to the verdict."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from own_models import SOURCE, STUDY, TRUE, study_with, write_record
from rig import run_study
from typer.testing import CliRunner

from polyrate.analysis.model.build import build_model, check_study
from polyrate.analysis.report import write_report
from polyrate.cli.main import app
from polyrate.data.examples import write_example
from polyrate.estimators.compiled.interface import Breakdown
from polyrate.estimators.motion.nonlinear import NonlinearMotion
from polyrate.readers.study import load_study
from polyrate.schemas.errors import EstimationError, InputError


def run(folder, source="compiled", study=STUDY, **options):
    truth = write_record(folder / "data.parquet", **options)
    (folder / "out").mkdir()
    summary = run_study(study_with(folder, source, study), folder / "out")
    return summary, pd.read_parquet(folder / "out/states.parquet"), truth


def worst_z(summary):
    return max(
        abs(summary.parameters[n].value - x) / summary.parameters[n].sd for n, x in TRUE.items()
    )


def error(estimate, truth):
    return 100 * np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def test_parameters_noise_states_and_outputs_with_bands_that_hold(tmp_path):
    summary, states, truth = run(tmp_path, study=STUDY + "[estimation]\nsmooth = true\n")
    assert (summary.verdict, summary.warnings) == ("good", [])
    assert worst_z(summary) < 3
    assert summary.parameters["k"].sd < 0.005 * TRUE["k"]
    assert summary.sensors["laser"].noise == pytest.approx(0.03 * truth["position"].std(), rel=0.15)
    truth["out_spring"] = 4.0 * truth["position"] + 1.5 * truth["position"] ** 3
    for name in ("position", "speed", "out_spring"):
        assert error(states[name], truth[name]) < 1
        assert np.mean(abs(states[name] - truth[name]) < 1.96 * states[f"{name}_sd"]) > 0.85


def test_what_numba_cannot_compile_runs_in_python_says_so_and_gives_the_same(tmp_path):
    found = []
    for source in ("compiled", "in Python"):
        (tmp_path / source).mkdir()
        found.append(run(tmp_path / source, source, steps=120)[0])
    assert re.match(
        r"numba cannot compile line 9 of duffing.py, so .* Python", found[1].warnings[-1]
    )
    assert found[1].parameters["k"].value == pytest.approx(found[0].parameters["k"].value, 1e-4)


def test_an_input_that_nobody_measured(tmp_path):
    study = STUDY.replace('at = "push"', 'at = "push", measured = false')
    summary, states, truth = run(
        tmp_path,
        study=study + "[estimation]\nparameters = []\n",
        source=SOURCE.replace('2.5, "cubic": 1.0', '4.0, "cubic": 1.5'),
    )
    assert summary.verdict == "good"
    assert error(states["f_shaker"], truth["push"]) < 15


def test_a_sensor_on_its_own_clock_and_in_its_own_units(tmp_path):
    def late(table):
        table["laser"] = -40 * table["laser"].shift(12)

    study = STUDY.replace('at = "place"', 'at = "place", gain = "estimate", delay = "estimate"')
    summary, *_ = run(tmp_path, study=study, change=late)
    assert summary.verdict == "good"
    assert summary.sensors["laser"].gain == pytest.approx(-40, rel=0.02)
    assert summary.sensors["laser"].delay == pytest.approx(0.6, abs=0.01)
    assert worst_z(summary) < 3


def test_a_drifting_parameter_a_bias_and_a_held_out_sensor_over_several_blocks(
    tmp_path, monkeypatch
):
    def offset(table):
        table["acc"] += 0.5

    monkeypatch.setattr("polyrate.estimators.compiled.nonlinear_engine.BLOCK_BYTES", 2**21)
    study = STUDY.replace('"felt"', '"felt", offset = "estimate"').replace(
        '"place"', '"place", holdout = true'
    )
    study += "[estimation]\nsmooth = true\noutput_rate = 2.0\ndrift = { k = 0.001 }\n"
    summary, states, _ = run(tmp_path, study=study, change=offset)
    assert summary.verdict == "good"
    assert worst_z(summary) < 3
    assert summary.sensors["laser"].rms_percent < 4
    assert len(states) == 81
    assert states["bias_acc"].mean() == pytest.approx(0.5, abs=0.02)


def test_a_disconnected_sensor_is_named(tmp_path):
    def hiss(table):
        table["laser"] = np.random.default_rng(1).normal(0, 0.1, len(table))

    summary, *_ = run(tmp_path, change=hiss, steps=300)
    assert "laser holds nothing but noise" in " ".join(summary.warnings)


def test_a_flipped_sensor_is_named(tmp_path):
    summary, *_ = run(tmp_path, study=STUDY.replace('at = "place"', 'at = "place", scale = -1.0'))
    assert summary.verdict == "failed"
    assert "laser has its sign flipped" in summary.warnings[0]


@pytest.mark.parametrize("wrong", [" + p.cubic * x.position**3", "u.push"])
def test_a_wrong_model_is_not_good(tmp_path, wrong):
    source = SOURCE.replace(wrong, "0 * u.push" if wrong == "u.push" else "")
    summary, *_ = run(tmp_path, source, STUDY + '[estimation]\nparameters = ["k"]\n')
    assert summary.verdict != "good"


def test_parameters_that_only_count_together_are_not_identified(tmp_path):
    source = SOURCE.replace("p.k *", "p.k * p.twin *").replace('"k": 2.5', '"k": 2.5, "twin": 1')
    summary, *_ = run(tmp_path, source)
    assert summary.verdict == "doubtful"
    assert [p.identified for p in summary.parameters.values()] == [False, False, True]
    assert summary.parameters["k"].trades_with[0] == "twin"


def test_a_first_order_model_with_a_negative_parameter_and_units_of_its_own(tmp_path):
    source = """model = {
    "states": {"temperature": 20.0},
    "parameters": {"lag": 600.0, "offset": -1.0},
    "inputs": ["air"],
    "dynamics": lambda x, p, u: [(u.air + p.offset - x.temperature) / p.lag],
    "sensors": {"probe": lambda x, p, u: x.temperature},
}"""
    study = STUDY[: STUDY.index("[inputs]")] + (
        '[inputs.air]\ntype = "other"\n'
        '[sensors.probe]\ntype = "other"\nat = "probe"\nunit = "degC"\n'
    )
    time, lag = np.arange(600) * 60.0, 1500.0
    w, noise = 2 * np.pi / 9000, np.random.default_rng(0).normal(0, 0.05, 600)
    lagged = 12.0 + 5 * (np.sin(w * time) - w * lag * np.cos(w * time)) / (1 + (w * lag) ** 2)
    table = {"time [s]": time, "air": 10 + 5 * np.sin(w * time), "probe [degC]": lagged + noise}
    pd.DataFrame(table).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "out").mkdir()
    study = study_with(tmp_path, source, study)
    summary = run_study(study, tmp_path / "out")
    assert summary.verdict == "good"
    assert summary.parameters["lag"].value == pytest.approx(lag, rel=0.01)
    assert summary.parameters["offset"].value == pytest.approx(2.0, abs=0.02)
    write_report(study, summary, tmp_path / "out")


def test_the_crane_example_and_its_page(tmp_path):
    study = load_study(write_example("crane", tmp_path / "crane", seed=3, vary=0.1).study)
    summary = run_study(study, tmp_path)
    assert summary.verdict == "good"
    assert abs(summary.parameters["length"].error_percent) < 0.2
    assert max(summary.errors.values()) < 1.5
    write_report(study, summary, tmp_path)
    assert "The model in crane.py" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def spring(x, p):", "def spring(x, p)", r"duffing.py, line 4: SyntaxError"),
        ("import numpy", "i\0m\0", "Save it as UTF-8"),
        ("import numpy", "import nompy", r"line 1: ModuleNotFoundError.*\n +import nompy"),
        ("p.k *", "p.stiff *", r"line 5: AttributeError.*stiff.*\n +return p.stiff"),
        ("import numpy as np", "raise SystemExit(0)", "line 1: SystemExit"),
        ("return x.speed, ", "return ", r"line 8: .* a rate for each state, .* position, speed"),
        ("lambda x, p, u: x.position", "lambda x, p, u: x", "line 18: .* must return one number"),
        ("lambda x, p, u: x.position", "lambda x: x", r"function of \(x, p, u\)"),
        ("model = ", "modle = ", "no dict named 'model'. Did you mean 'modle'"),
        ('"states"', '"state"', "'state' is no key of a model. Did you mean 'states'"),
        ('"speed": 0', '"speed": None', "'states' must be a dict of starting values"),
        ('"cubic"', '"time"', "kept for the results' own columns"),
        ('"cubic"', '"speed"', "'speed' is named twice"),
        ('"place":', '"plaice":', "sensors.laser: duffing.py has no sensor 'place'. Did you mean"),
        ('["push"]', '["push", "wind"]', "the model's input 'wind' needs one entry"),
    ],
)
def test_a_fault_in_the_file_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        check_study(study_with(tmp_path, SOURCE.replace(old, new)))


@pytest.mark.parametrize(
    ("line", "kind", "message"),
    [
        ("return np.sqrt(1.2 - x.position)", EstimationError, r"line 6: Floating.*\n.*\nIt had"),
        ("return np.zeros(2)[int(x.position) + 2]", InputError, "line 6: IndexError"),
        ("return undefined", InputError, "line 6: NameError"),
    ],
)
def test_a_fault_that_shows_only_in_mid_record_is_named_too(tmp_path, line, kind, message):
    source = SOURCE.replace("(x, p):\n", f"(x, p):\n    if x.position > 1:\n        {line}\n")
    with pytest.raises(kind, match=message):
        run(tmp_path, source)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duffing.py:model", "duffing", 'structure.model: .* as "file.py:name"'),
        ("duffing.py:model", "absent.py:model", "structure.model: cannot read .*absent.py"),
        ('at = "place"', "at = { a = 1.0 }", "sensors.laser.at: give the name of a sensor"),
        ("[outputs]", '[estimation]\nbaselines = ["df1"]\n[outputs]', "only a built-in"),
        ('at = "push"', 'at = "push", gain = "estimate"', "only a sensor's gain and delay"),
        (
            'type = "python"\nmodel = "duffing.py:model"',
            'type = "shear_frame"\nmass = [1.0]\nstiffness = [1.0]',
            'outputs.spring.type: "other" is for a model of your own',
        ),
    ],
)
def test_a_fault_in_the_study_is_named_by_its_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        check_study(study_with(tmp_path, study=STUDY.replace(old, new)))


def test_check_says_that_the_study_runs_code_and_reading_it_runs_none(tmp_path):
    write_record(tmp_path / "data.parquet", steps=50)
    study = study_with(tmp_path, SOURCE + "open(__file__ + '.ran', 'w').close()\n")
    assert not (tmp_path / "duffing.py.ran").exists()
    said = " ".join(CliRunner().invoke(app, ["check", str(study.path)]).stdout.split())
    assert "This study runs the Python code in" in said
    assert "numba compiles the model" in said
    assert (tmp_path / "duffing.py.ran").exists()
    assert not (tmp_path / "__pycache__").exists()


def test_the_manuals_model_is_sound(tmp_path):
    page = (Path(__file__).parents[2] / "docs/nonlinear.md").read_text(encoding="utf-8")
    (tmp_path / "pendulum.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    (tmp_path / "study.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.S)[1])
    model = build_model(load_study(tmp_path / "study.toml"), 0.1)
    assert model.measure(np.array([2.0, 0.0, np.pi / 6, 3.0, 0.0, 0.0])) == pytest.approx([3, 1])


def test_a_joint_filter_that_breaks_down_is_retried_with_a_finding(tmp_path, monkeypatch):
    steps, calls = NonlinearMotion._joint_steps, []

    def breaking_once(motion, covariance):
        calls.append(covariance)
        for track, state in steps(motion, covariance):
            if len(calls) == 1:
                raise Breakdown(track.time[100], track)
            yield track, state

    monkeypatch.setattr(NonlinearMotion, "_joint_steps", breaking_once)
    summary, *_ = run(tmp_path)
    assert (summary.verdict, summary.findings[0].code) == ("doubtful", "joint_filter_lost")
    assert "at 5 s" in summary.warnings[0] and worst_z(summary) < 3

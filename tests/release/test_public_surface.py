"""Every released name, argument, flag and study key. Add to these lists; never take from them."""

import inspect
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import typer
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from small_frame import write_case, write_record

from polyrate.cli.main import app
from polyrate.data.examples import NAMES, write_example
from polyrate.estimators import VERSION, ConstrainedGainUKF, MultiRateUKF, Track
from polyrate.estimators.baselines import Fusion, Tuning, df1, df2
from polyrate.flows import compare_configurations, reprocess_archive, run_study
from polyrate.readers.study import load_study
from polyrate.schemas.errors import EstimationError, InputError, PolyrateError
from polyrate.tasks.ingest import ingest
from polyrate.tasks.model import build_model

SIGNALS = "acceleration_time acceleration displacement_time displacement tuning="
# An argument with = is optional, and those after * are given by name.
ARGUMENTS = {
    "flows:run_study": "study record= configuration= out= * calibration=",
    "flows:compare_configurations": "study record= out= * drop_each= workers= dask=",
    "flows:reprocess_archive": "study archive out= workers= dask= keep= * calibration=",
    "analysis:fit": "study record= records=",
    "analysis:load_calibration": "path",
    "analysis:Result.states": "self",
    "analysis:Result.state_blocks": "self",
    "analysis:Result.plot": "self name=",
    "analysis:Result.write": "self folder",
    "analysis:Calibration.save": "self path",
    "analysis:Calibration.apply": "self record",
    "analysis:Calibration.filter": "self resume= patience=",
    "analysis:OnlineFilter.update": "self tables",
    "analysis:OnlineFilter.flush": "self",
    "analysis:OnlineFilter.save": "self path",
    "estimators:MultiRateUKF.for_structure": "model",
    "estimators:MultiRateUKF.predict": "self dt= UT= fx=",
    "estimators:MultiRateUKF.update": "self z R= UT= hx= * sensors=",
    "estimators:MultiRateUKF.filter_record": "self time measurements inputs= * smooth= "
    "covariances= compiled=",
    "estimators:MultiRateUKF.rts_smoother": "self Xs Ps Qs= dts= UT= inputs=",
    "estimators:ConstrainedGainUKF.constrain": "self lower= upper= A= b=",
    "estimators:Track": "time means variances covariances innovations innovation_sd rejected "
    "active log_likelihoods",
    "estimators.baselines:df1": SIGNALS,
    "estimators.baselines:df2": SIGNALS,
    "estimators.baselines:Tuning": "acceleration_density displacement_noise memory=",
    "estimators.baselines:Fusion": "time displacement velocity bias tuning",
    "readers.study:load_study": "path",
    "tasks.model:build_model": "study interval drifting=",
    "tasks.ingest:ingest": "study record_path",
    "tasks.ingest:write_record": "record file",
    "tasks.ingest:read_record": "file",
    "data.examples:write_example": "name folder seed= vary=",
}
BATCH = "--out --workers --dask"
COMMANDS = {
    "demo": "--out",
    "example": "name folder --seed",
    "init": "folder --out",
    "run": "study --record --configuration --out --calibration",
    "calibrate": "study records --out",
    "check": "study --record --configuration",
    "inspect": "file --json",
    "compare": f"study --record --drop-each {BATCH}",
    "reprocess": f"study archive {BATCH} --keep --calibration",
    "schedule": f"study archive --cron --timezone {BATCH} --keep --calibration",
    "reproduce": "--out",
    "ui": "--mlflow-port --prefect-port",
    "upload": "--all",
}
REQUIRED = [("schedule", "--cron"), ("calibrate", "--out")]
CHANNEL = "column file scale unit minus offset noise rate delay gain highpass lowpass"
STRUCTURE = "type rayleigh modal_damping mass_uncertainty springs hysteresis"
KEYS = {
    "study:Study": "format name structure estimation inputs sensors outputs conditions "
    "configurations files record reference",
    "study:Estimation": "filter parameters tie smooth output_rate bounds uncertainty drift "
    "process_noise baselines",
    "study:RecordSpec": "window quiet",
    "study:Reference": "states parameters",
    "study:Configuration": "sensors rates",
    "channels:Sensor": f"{CHANNEL} type at member fibre holdout",
    "channels:Input": f"{CHANNEL} type at direction measured path",
    "channels:Condition": f"{CHANNEL} type",
    "channels:Output": "type at member fibre wohler_exponent",
    "channels:Corner": "hz order",
    "channels:FileSpec": "time time_unit rate start date_order timezone delimiter decimal "
    "encoding missing names wrapped channel",
    "structure:ShearFrame": f"{STRUCTURE} mass stiffness dashpots",
    "structure:Truss": f"{STRUCTURE} nodes supports members added_mass",
    "structure:Beam": f"{STRUCTURE} length elements supports mass_per_length EI added_mass",
    "structure:Frame": f"{STRUCTURE} nodes supports sections members added_mass rigid_floors",
    "structure:Matrices": f"{STRUCTURE} mass stiffness damping dofs ground",
    "structure:PythonModel": "type model",
    "structure:Rayleigh": "ratio modes alpha beta",
    "structure:Spring": "at k c",
    "structure:Law": "yield_deformation hardening",
    "structure:Member": "nodes EA mass_per_length",
    "structure:CrossSection": "EA EI EIy EIz GJ mass_per_length",
    "structure:FrameMember": "nodes section releases y_axis",
    "structure:MatrixFile": "file name",
}
EXAMPLES = (
    "two-storey two-storey-30hz truss four-storey beam archive frame space-frame tower bridge "
    "free-beam export yielding crane"
)
EVERY_KEY = """\
format = 1
name = "every key"
record = { window = [0.0, inf], quiet = [0.0, 0.5] }
reference = { states = "truth.parquet", parameters = "truth.json" }
configurations.few = { sensors = ["acc"], rates = { acc = 10.0 } }

[estimation]
parameters = ["*"]
filter = "cgukf"
bounds = { "*" = [0.0, 1e9] }
uncertainty = { "*" = 0.3 }
drift = { "*" = 0.001 }
smooth = true
output_rate = 10.0
process_noise = 0.0
baselines = ["df1", "df2"]

[files."*.csv"]
time = "t"
time_unit = "ms"
start = 0.0
date_order = "dmy"
timezone = "Europe/Rome"
delimiter = ";"
decimal = ","
encoding = "cp1252"
missing = ["OVER", -32768]

[files."*.txt"]
time = false
rate = 50.0

[inputs]
ground = { type = "ground_acceleration", direction = "AXIS", column = "a", offset = "mean" }
wind = { type = "force", at = ["DOF"], measured = false, noise = 2.0 }

[sensors]
speed = { type = "velocity", at = "DOF", column = 1, file = "*.txt", holdout = true, offset = 0.5 }

[sensors.acc]
type = "acceleration"
at = "DOF"
column = ["a", "b"]
file = "a.csv"
scale = 2.0
unit = "g"
minus = "c"
offset = "estimate"
noise = 0.1
rate = 25.0
delay = 0.01
"""
STRUCTURES = {
    ("1", "x"): """
[structure]
type = "shear_frame"
mass = [1.0]
stiffness = [100.0]
dashpots = [1.0]
rayleigh = { alpha = 0.1, beta = 1e-4 }
""",
    ("B_x", "x"): """
[sensors.gauge]
type = "axial_strain"
at = "AB"
column = "c"
[structure]
type = "truss"
nodes = { A = [0, 0], B = [1, 0] }
supports = { A = "xy", B = "y" }
added_mass = { B = 1.0 }
members.AB = { nodes = ["A", "B"], EA = 100.0, mass_per_length = 0.1 }
""",
    ("2_y", "y"): """
[sensors.gauge]
type = "bending_strain"
at = 0.1
fibre = 0.01
column = "c"
[structure]
type = "beam"
length = 1.0
elements = 2
supports = { 0 = "fixed", 1 = "pinned" }
mass_per_length = 1.0
EI = [10.0, 20.0]
rayleigh = { ratio = 0.02, modes = [1, 2] }
""",
    ("top_x", "x"): """
[sensors.camera]
type = "displacement"
at = "top_x"
column = "c"
[structure]
type = "matrices"
mass = "one.npy"
dofs = ["top_x"]
ground = ["*_x"]
stiffness.columns = { file = "all.npz", name = "K" }
damping.dampers = "one.npy"
""",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_keep_their_names_places_and_defaults(name):
    module, path = name.split(":")
    function = import_module(f"polyrate.{module}")
    for part in path.split("."):
        function = getattr(function, part)
    signature, (placed, _, named) = inspect.signature(function), ARGUMENTS[name].partition("*")
    words = {word.rstrip("="): word.endswith("=") for word in (placed + named).split()}
    by_place = [word.rstrip("=") for word in placed.split()]
    assert list(signature.bind(*by_place).arguments) == by_place
    assert set(signature.bind(**dict.fromkeys(words)).arguments) == set(words)
    signature.bind(**{word: None for word, optional in words.items() if not optional})


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_keep_their_arguments_and_flags(name):
    released, command = COMMANDS[name].split(), typer.main.get_command(app).commands[name]
    assert set(released) <= {flag for option in command.params for flag in option.opts}
    required = [option.opts[0] for option in command.params if option.required]
    assert required == [word for word in released if word[0] != "-" or (name, word) in REQUIRED]


@pytest.mark.parametrize("name", KEYS)
def test_tables_of_the_study_keep_their_keys(name):
    module, table = name.split(":")
    fields = getattr(import_module(f"polyrate.schemas.{module}"), table).model_fields
    assert set(KEYS[name].split()) <= set(fields)


def test_examples_keep_their_names():
    assert set(EXAMPLES.split()) <= set(NAMES)


def test_nonlinear_models_keep_their_attributes(tmp_path):
    yielding, crane = (
        build_model(load_study(write_example(name, tmp_path / name).study), interval=0.01)
        for name in ("yielding", "crane")
    )
    assert len(yielding.initial_state()[yielding.plastic]) == len(yielding.exponents) > 0
    assert len(crane.initial_state()[crane.own]) == len(crane.states) > 0
    noise = MultiRateUKF.for_structure(crane).Q
    assert noise.density.shape == (len(crane.states),) * 2 and len(noise.random_walk) == crane.size


@pytest.mark.parametrize(("dof", "axis"), STRUCTURES)
def test_every_study_key_is_taken(tmp_path, dof, axis):
    text = EVERY_KEY.replace("DOF", dof).replace("AXIS", axis) + STRUCTURES[dof, axis]
    (tmp_path / "study.toml").write_text(text)
    np.save(tmp_path / "one.npy", np.eye(1))
    np.savez(tmp_path / "all.npz", K=100 * np.eye(1))
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((100, 3)), columns=list("abc"))
    table.assign(t=20.0 * table.index).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    np.savetxt(tmp_path / "v.txt", table.a)

    study = load_study(tmp_path / "study.toml")
    channels, model = ingest(study, tmp_path).channels, build_model(study, interval=0.02)
    expected = 2 * 9.80665 * ((table.a + table.b) / 2 - table.c)
    np.testing.assert_allclose(np.diff(channels["acc"].values), np.diff(expected)[1:], atol=1e-9)
    np.testing.assert_allclose(channels["speed"].values, table.a - 0.5)
    assert model.loads == ["ground", f"wind_{dof}"] and dof in model.dofs


def test_the_filter_of_a_structure(tmp_path):
    example = write_example("two-storey", tmp_path, seed=1, vary=0.1)
    model = build_model(load_study(example.study), interval=0.002)
    assert example.note and example.archive is None
    assert model.parameters == ["k_1", "k_2", "c_1", "c_2"] and model.basis.shape == (2, 2)

    def variances(kicks, walks):
        ukf = ConstrainedGainUKF.for_structure(model)
        ukf.Q.kicks = kicks * np.eye(2)
        ukf.Q.walks[model.theta] = walks
        track = ukf.filter_record([0, 1e-6], np.full((2, len(model.sensors)), np.nan), [0, 0])
        assert isinstance(track, Track) and track.sd.shape == (2, model.size)
        assert model.measure(track.means).shape == (2, len(model.sensors))
        return track.variances[-1] / 1e-6

    assert variances(3.0, 0.0)[model.v] == pytest.approx([3, 3], rel=1e-4)
    assert variances(0.0, 5.0)[model.theta] == pytest.approx([5] * 4)
    assert variances(0.0, 0.0)[model.u] == pytest.approx([0, 0])


def test_the_filter_of_a_users_model():
    points = MerweScaledSigmaPoints(1, alpha=0.5, beta=2.0, kappa=0.0)
    ukf = MultiRateUKF(dim_x=1, dim_z=1, dt=1.0, hx=lambda x: x, fx=lambda x, dt: x, points=points)
    ukf.P, ukf.Q, ukf.R, ukf.gate, ukf.time = 1.0, 0.0, 1.0, 9.0, None
    ukf.filter_record(time=[0.0], measurements=[2.0])
    assert (*ukf.x, *ukf.y, ukf.S[0, 0], ukf.K[0, 0], ukf.time) == pytest.approx((1, 2, 2, 0.5, 0))
    assert isinstance(ukf, UnscentedKalmanFilter) and isinstance(VERSION, str)
    assert issubclass(InputError, PolyrateError) and issubclass(InputError, ValueError)
    assert issubclass(EstimationError, PolyrateError) and issubclass(EstimationError, RuntimeError)


@pytest.mark.parametrize("fuse", [df1, df2])
def test_the_baselines(fuse):
    time, tuning = np.arange(500) / 100, Tuning(acceleration_density=1e-6, displacement_noise=1e-3)
    fusion = fuse(time, -np.cos(time), time[::10], np.cos(time[::10]), tuning=tuning)
    assert isinstance(fusion, Fusion) and fusion.tuning.memory == np.inf
    np.testing.assert_allclose(fusion.displacement, np.cos(fusion.time), atol=0.01)


def test_the_flows(pages, tmp_path):
    study = write_case(tmp_path, "surface", '[configurations.few]\nsensors = ["acc_*"]\n')
    write_record(tmp_path / "records/day-1.parquet")
    summary = run_study(study=study, record=tmp_path, configuration="few", out=tmp_path / "run")
    assert (summary.verdict, list(summary.sensors)) == ("good", ["acc_1", "acc_2"])
    comparison = compare_configurations(
        study=study, record=tmp_path, out=tmp_path / "both", drop_each=False, workers=1, dask=None
    )
    assert [row.configuration for row in comparison.ranking] == ["few"] == [*comparison.summaries]
    trend = reprocess_archive(
        study=study, archive=tmp_path / "records", out=tmp_path / "trend", workers=1, dask=None
    )
    assert (trend.processed, trend.skipped, trend.failed, trend.changes) == (["day-1"], [], [], [])

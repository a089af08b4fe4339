"""Each mistake in a study is named by its key."""

import pytest

from polyrate.readers.study import load_study
from polyrate.schemas.errors import InputError

STUDY = """name = "Br\xfccke"

[structure]
type = "shear_frame"
mass = [10.0, 10]
stiffness = [7000.0, 13000.0]
rayleigh = { ratio = 0.02, modes = [1, 2] }

[estimation]
filter = "ukf"

[record]
window = [0, 10]

[inputs]
ground = { type = "ground_acceleration" }
wind = { type = "force", at = [1, 2], measured = false }

[sensors]
acc_1 = { type = "acceleration", at = 1 }
camera = { type = "displacement", at = 2, noise = 0.001 }

[configurations]
slow = { sensors = ["*"], rates = { camera = 5.0 } }
"""
BEAM = """[structure]
type = "beam"
length = 2
elements = 4
supports = { 0 = "fixed" }
mass_per_length = 1
EI = 80

[sensors]
gauge = { type = "bending_strain", at = 1, fibre = 0.003 }
"""


def load(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return load_study(folder / "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_as_windows_editors_save_it(tmp_path, encoding, newline):
    assert load(tmp_path, STUDY.replace("\n", newline), encoding) == load(tmp_path, STUDY)


def test_defaults_and_places(tmp_path):
    study = load(tmp_path, BEAM)
    assert (study.name, study.path) == (tmp_path.name, tmp_path / "study.toml")
    assert repr(study.sensors["gauge"].at) == "1.0"
    assert load(tmp_path, STUDY.replace("at = 1 ", "at = 1.0 ")).sensors["acc_1"].at == "1"


MISTAKES = [
    ("stiffness", "stifness", "structure.stifness: unknown key. Did you mean 'stiffness'?"),
    ("[sensors]", "[sensor]", "sensor: unknown key. Did you mean 'sensors'?"),
    ("noise", "Noise", "sensors.camera.Noise: unknown key. Did you mean 'noise'?"),
    ("[record]\n", "", "estimation.window: unknown key. It belongs under [record]."),
    (
        "shear_frame",
        "shearframe",
        "structure.type: 'shearframe' is not a choice. Did you mean 'shear_frame'?",
    ),
    (
        '"acceleration"',
        '"accel"',
        "sensors.acc_1.type: 'accel' is not a choice. Did you mean 'acceleration'?",
    ),
    ('"ukf"', '"UKF"', "estimation.filter: 'UKF' is not a choice. Did you mean 'ukf'?"),
    ('type = "shear_frame"\n', "", "structure.type: this key is required."),
    (", at = 1 ", " ", "sensors.acc_1.at: this key is required."),
    ("10.0, 10]", "10.0, -1]", "structure.mass[2]: should be greater than 0; it is -1."),
    ("10.0, 10]", "10.0, true]", "structure.mass[2]: should be a number"),
    ("10.0, 10]", '10.0, "10 kg"]', "structure.mass[2]: should be a number"),
    ("10.0, 10]", "10.0, nan]", "structure.mass[2]: should be a finite number"),
    ("10.0, 10]", "10.0]", "structure.stiffness: this has 2 values and `mass` has 1"),
    ("10.0, 10]", "1.0," * 2001 + "]", "structure.mass: 2,001 DOFs are over the limit"),
    ("0.02", "2", "structure.rayleigh.ratio: this is a fraction: for 2%, write 0.02."),
    ("modes = [1, 2]", "alpha = 1", "structure.rayleigh: give either"),
    ("modes = [1, 2]", "modes = [0, 2]", "structure.rayleigh.modes[1]: should be greater"),
    ("[0, 10]", "[10, 0]", "record.window: the first value must be below the second"),
    ("[0, 10]", "[10]", "record.window: needs two values."),
    ('filter = "ukf"', "bounds = { k_1 = [2, 1] }", "estimation.bounds.k_1: the first value"),
    ("0.001", "0", "sensors.camera.noise: should be greater than 0"),
    ("noise = 0.001", "scale = 0", "sensors.camera.scale: zero would erase"),
    ("noise = 0.001", "column = 0", "sensors.camera.column: should be greater than or equal to 1"),
    (
        "noise = 0.001",
        "column = true",
        "sensors.camera.column: should be text in quotes, or a whole number",
    ),
    (
        "noise = 0.001",
        'offset = "meen"',
        "or 'mean' or 'estimate'; it is 'meen'",
    ),
    ("noise = 0.001", 'holdout = "no"', "sensors.camera.holdout: should be true or false"),
    ("noise = 0.001", "fibre = 0.1", "sensors.camera.fibre: only bending_strain"),
    (
        "noise = 0.001",
        'file = "../other.csv"',
        "sensors.camera.file: name a file within the record",
    ),
    ("at = 2,", "at = 1.5,", "sensors.camera.at: displacement is at a DOF"),
    (
        "measured = false",
        'measured = false, unit = "kN"',
        "inputs.wind.unit: with `measured = false`",
    ),
    ("at = [1, 2], ", "", "inputs.wind.at: give the DOF"),
    ('_acceleration"', '_acceleration", at = 1', "inputs.ground.at: the ground moves"),
    ("wind =", "camera =", "inputs.camera: a sensor has this name"),
    (
        "camera = 5.0",
        "camra = 5.0",
        "configurations.slow.rates: 'camra' matches nothing. Did you mean 'camera'?",
    ),
    ('["*"]', "[]", "configurations.slow.sensors: choose at least one"),
    ("[record]", '[files."*"]\ntimezone = "Mars"\n[record]', "files.*.timezone: this is not known"),
    ("[record]", '[files."*"]\nencoding = "hex"\n[record]', "files.*.encoding: this is not known"),
    ("name =", "format = 2\nname =", "format: this polyrate reads studies of format 1"),
    ('"ukf"', "ukf", "Put text in quotes."),
    ('"ukf"', "\u201cukf\u201d", "Use straight quotes"),
    ("noise = 0.001", r'file = "data\cam.csv"', "Write paths with /"),
    ("false", "False", "in lower case"),
    ("0.02", ".02", "a digit on both sides"),
]
BEAM_MISTAKES = [
    ("EI = 80", "EI = [80, 80]", "structure.EI: this has 2 values for 4 elements"),
    ("EI = 80", "EI = [80, 80, 0, 80]", "structure.EI[3]: should be greater than 0"),
    ("elements = 4", "elements = 4000000000", "DOFs are over the limit"),
    (", fibre = 0.003", "", "sensors.gauge.fibre: give the gauge's height"),
    ("at = 1", 'at = "1_y"', "sensors.gauge.at: for bending_strain, give the metres"),
    ("at = 1", 'at = "nan"', "sensors.gauge.at: for bending_strain, give the metres"),
    ("at = 1", "at = 1, holdout = true", "sensors: give at least one sensor that is not held out"),
]


@pytest.mark.parametrize(
    ("text", "right", "wrong", "words"),
    [(STUDY, *case) for case in MISTAKES] + [(BEAM, *case) for case in BEAM_MISTAKES],
    ids=range(len(MISTAKES) + len(BEAM_MISTAKES)),
)
def test_a_mistake_is_named(tmp_path, text, right, wrong, words):
    with pytest.raises(InputError) as caught:
        load(tmp_path, text.replace(right, wrong, 1))
    assert str(caught.value).startswith(str(tmp_path / "study.toml"))
    assert words in str(caught.value)


def test_what_is_no_study(tmp_path):
    with pytest.raises(InputError, match="cannot read the study"):
        load_study(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="is a folder"):
        load_study(tmp_path)


EXCESSES = {
    "a key": (".".join(["a"] * 40_000) + " = 1", "dotted parts"),
    "a heading": ("[" + ".".join(["a"] * 40_000) + "]", "dotted parts"),
    "an inline table": ("b = { " + ".".join(["a"] * 40_000) + " = 1 }", "dotted parts"),
    "quoted and spaced": (" .\t".join(['"a#"', "'b\\'", '"\\""'] * 9000) + " = 1", "dotted parts"),
    "after a string": ('b = { c = """x"""", ' + "a." * 9000 + "a = 1 }", "dotted parts"),
    "many keys": ("".join(f"k{i}.a.b.c.d.e.f.g = 1\n" for i in range(15_000)), "100,000 tables"),
    "lists": ("a = " + "[" * 9000, "nested"),
    "tables": ("a = " + "{ a = " * 9000, "nested"),
    "an integer": ("a = " + "9" * 9000, "digits"),
    "a hexadecimal": ("a = 0x" + "f" * 9000, "digits"),
    "values": ("a = [" + "0," * 250_001 + "]", "250,000 values"),
}


@pytest.mark.parametrize("name", EXCESSES)
def test_what_would_exhaust_the_parser_never_reaches_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr("tomllib.loads", None)
    line = r"\d+" if name == "many keys" else "2"
    with pytest.raises(InputError, match=rf"study.toml, line {line}: .*{EXCESSES[name][1]}"):
        load(tmp_path, "# it's a test\n" + EXCESSES[name][0])


def test_dots_and_brackets_in_numbers_strings_and_comments_are_no_excess(tmp_path):
    odd, values = "a.[{" * 20 + "b." * 300 + "1" * 300, ",".join(["10.5"] * 2000)
    text = STUDY.replace("10.0, 10", values).replace("7000.0, 13000.0", values)
    text = text.replace('"Br\xfccke"', f"'''{odd}''' # {odd}")
    study = load(tmp_path, text.replace("acc_1 =", f'"{odd}" ='))
    assert (study.name, len(study.structure.mass), odd in study.sensors) == (odd, 2000, True)


def test_thousands_of_faults_are_counted(tmp_path):
    with pytest.raises(InputError, match="There are 19992 more"):
        load(tmp_path, STUDY.replace("10.0, 10", "0," * 20_000))


def test_a_fault_in_another_code_page_comes_with_that_warning(tmp_path):
    text = "# Мост\n" + STUDY.replace("Br\xfccke", "x").replace("camera = 5.0", '"Кран" = 5.0')
    with pytest.raises(InputError, match=r"matches nothing(?s:.*)line 25: .*as UTF-8"):
        load(tmp_path, text, "cp1251")

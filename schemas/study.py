"""The study file: a structure, its sensors, and what to estimate."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PrivateAttr

from polyrate.schemas.base import Label, NonNegative, Positive, Section, by_name, matching
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.structure import Matrices, StructureSpec

Limit = Annotated[float, Field(allow_inf_nan=True)]


class ChannelSpec(Section):
    """Where a sensor's or input's samples are, and how they become SI."""

    column: str | int | list[str | int] | None = None
    file: str | None = None
    scale: float = 1.0
    unit: str | None = None
    minus: str | int | None = None
    offset: float | Literal["mean", "estimate"] | None = None
    noise: NonNegative | None = None
    rate: Positive | None = None
    delay: float = 0.0


class Sensor(ChannelSpec):
    type: Literal["acceleration", "displacement", "velocity", "axial_strain", "bending_strain"]
    at: Label | float
    fibre: float | None = None
    holdout: bool = False


class Input(ChannelSpec):
    type: Literal["ground_acceleration", "force"]
    at: Label | list[Label] | None = None
    direction: Literal["x", "y", "z"] | None = None
    measured: bool = True


class FileSpec(Section):
    time: Literal[False] | str | int | None = None
    time_unit: str | None = None
    rate: Positive | None = None
    start: float | datetime | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: list[float | str] = []


class RecordSpec(Section):
    window: tuple[float, float] | None = None
    quiet: tuple[float, float] | None = None


class Reference(Section):
    states: str | None = None
    parameters: str | None = None


class Estimation(Section):
    filter: Literal["ukf", "cgukf"] = "ukf"
    parameters: list[str] = ["*"]
    smooth: bool = False
    output_rate: Positive | None = None
    bounds: dict[str, tuple[Limit, Limit]] = {}
    uncertainty: dict[str, Positive] = {}
    drift: dict[str, NonNegative] = {}
    process_noise: NonNegative | None = None
    baselines: list[Literal["df1", "df2"]] = []


class Configuration(Section):
    sensors: list[str] = ["*"]
    rates: dict[str, Positive] = {}


class Study(Section):
    format: Literal[1] = 1
    name: str
    structure: StructureSpec
    estimation: Estimation = Estimation()
    inputs: dict[str, Input] = {}
    sensors: dict[str, Sensor]
    configurations: dict[str, Configuration] = {}
    files: dict[str, FileSpec] = {}
    record: RecordSpec = RecordSpec()
    reference: Reference = Reference()

    _path: Path = PrivateAttr(default=Path("study.toml"))

    @property
    def path(self) -> Path:
        """The file this study came from. Paths in the study are relative to its folder."""
        return self._path

    @property
    def channels(self) -> dict[str, Sensor | Input]:
        """The measured inputs and the sensors, under their keys such as `sensors.acc_1`."""
        inputs = {f"inputs.{name}": spec for name, spec in self.inputs.items() if spec.measured}
        return inputs | {f"sensors.{name}": spec for name, spec in self.sensors.items()}

    def named_files(self) -> list[str]:
        """The files beside the study that are not measurements: references and matrices."""
        files = [name for name in (self.reference.states, self.reference.parameters) if name]
        if isinstance(model := self.structure, Matrices):
            terms = [model.mass, *model.stiffness.values(), *model.damping.values()]
            files += [term if isinstance(term, str) else term.file for term in terms]
        return files

    def configured(self, configuration: str | None) -> "Study":
        """This study with only the sensors of one configuration, at that configuration's rates.

        Held-out sensors stay, so that every configuration is scored on them.
        """
        if configuration is None:
            return self
        if configuration not in self.configurations:
            hint = suggest(configuration, self.configurations)
            raise InputError(f"{self.path}: no configuration '{configuration}'. {hint}")
        choice = self.configurations[configuration]
        key = f"{self.path}: configurations.{configuration}"
        names = matching(choice.sensors, self.sensors, f"{key}.sensors")
        rates = by_name(choice.rates, self.sensors, f"{key}.rates")
        sensors = {
            name: sensor.model_copy(update={"rate": rates.get(name, sensor.rate)})
            for name, sensor in self.sensors.items()
            if name in names or sensor.holdout
        }
        return self.model_copy(update={"sensors": sensors, "configurations": {}})

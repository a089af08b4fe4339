"""The study file: a structure, its sensors, and what to estimate."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    StrictBool,
    field_validator,
    model_validator,
)

from polyrate.schemas.base import (
    Labels,
    Name,
    NonNegative,
    Number,
    Positive,
    Section,
    by_name,
    fault,
    matching,
)
from polyrate.schemas.channels import ChannelSpec, Condition, FileSpec, Input, Output, Rate, Sensor
from polyrate.schemas.errors import InputError, suggest
from polyrate.schemas.limits import MAX_CHANNELS, MAX_CONDITIONS
from polyrate.schemas.structure import BuiltIn, Matrices, PythonModel, StructureSpec

__all__ = [
    "ChannelSpec",
    "Configuration",
    "Estimation",
    "FileSpec",
    "Input",
    "Output",
    "RecordSpec",
    "Reference",
    "Sensor",
    "Study",
]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"the first value must be below the second; they are {list(pair)}.")
    return pair


Limit = Annotated[float, Field(strict=True, allow_inf_nan=True)]
Span = Annotated[tuple[Number, Limit], AfterValidator(_ordered)]
Bounds = Annotated[tuple[Limit, Limit], AfterValidator(_ordered)]


class RecordSpec(Section):
    window: Span | None = None
    quiet: Span | None = None


class Reference(Section):
    states: Name | None = None
    parameters: Name | None = None


class Estimation(Section):
    filter: Literal["ukf", "cgukf"] = "ukf"
    parameters: Labels = ["*"]
    tie: dict[Name, Annotated[Labels, Field(min_length=1)]] = {}
    smooth: StrictBool = False
    output_rate: Rate | None = None
    dofs: Labels | None = None
    bounds: dict[str, Bounds] = {}
    uncertainty: dict[str, Positive] = {}
    drift: dict[str, NonNegative] = {}
    process_noise: NonNegative | None = None
    baselines: list[Literal["df1", "df2"]] = []


class Configuration(Section):
    sensors: Labels = ["*"]
    rates: dict[str, Rate] = {}


class Study(Section):
    format: Literal[1] = 1
    name: Name
    structure: StructureSpec
    estimation: Estimation = Estimation()
    inputs: dict[Name, Input] = {}
    sensors: dict[Name, Sensor]
    outputs: Annotated[dict[Name, Output], Field(max_length=MAX_CHANNELS)] = {}
    conditions: Annotated[dict[Name, Condition], Field(max_length=MAX_CONDITIONS)] = {}
    configurations: dict[Name, Configuration] = {}
    files: dict[Name, FileSpec] = {}
    record: RecordSpec = RecordSpec()
    reference: Reference = Reference()

    _path: Path = PrivateAttr(default=Path("study.toml"))

    @field_validator("format", mode="before")
    @classmethod
    def _not_newer(cls, version: object) -> object:
        if version != 1:
            raise ValueError("this polyrate reads studies of format 1. Upgrade it for later ones.")
        return version

    @model_validator(mode="after")
    def _channels_agree(self) -> Self:
        if (count := len(self.sensors) + len(self.inputs)) > MAX_CHANNELS:
            raise fault("sensors", f"{count:,} channels are over the limit of {MAX_CHANNELS:,}.")
        if twice := self.sensors.keys() & self.inputs.keys():
            raise fault(f"inputs.{min(twice)}", "a sensor has this name. Rename one.")
        if all(sensor.holdout for sensor in self.sensors.values()):
            raise fault("sensors", "give at least one sensor that is not held out.")
        for name in self.outputs:
            if f"{name}_sd" in self.outputs:
                raise fault(f"outputs.{name}_sd", f"the band of {name} has this name. Rename one.")
        grounds = [spec for spec in self.inputs.values() if spec.type == "ground_acceleration"]
        if isinstance(self.structure, Matrices) and any(spec.direction for spec in grounds):
            # On its own, one with no direction would move every DOF of structure.ground.
            for spec in grounds:
                spec.direction = spec.direction or "x"
        for name, choice in self.configurations.items():
            key = f"configurations.{name}"
            by_name(choice.rates, self.sensors, f"{key}.rates")
            chosen = matching(choice.sensors, self.sensors, f"{key}.sensors")
            if all(self.sensors[sensor].holdout for sensor in chosen):
                raise fault(f"{key}.sensors", "choose at least one sensor that is not held out.")
        return self

    @model_validator(mode="after")
    def _keys_suit_the_model(self) -> Self:
        own = isinstance(self.structure, PythonModel)
        for table in ("sensors", "inputs", "outputs"):
            for name, spec in getattr(self, table).items():
                if spec.type == "other" and not own:
                    text = '"other" is for a model of your own, with structure.type = "python".'
                    raise fault(f"{table}.{name}.type", text)
                if spec.type == "traffic" and (own or getattr(self.structure, "hysteresis", None)):
                    raise fault(f"{table}.{name}.type", "traffic needs a linear structure.")
                if own and not isinstance(spec.at, str | None):
                    kind = "an input" if table == "inputs" else "a sensor"
                    raise fault(f"{table}.{name}.at", f"give the name of {kind} of the model.")
        for key in ("tie", "baselines", "process_noise") if own else ():
            if getattr(self.estimation, key) not in (None, {}, []):
                raise fault(f"estimation.{key}", "only a built-in structure takes this key.")
        for name, spec in self.inputs.items() if own else ():
            if "estimate" in (spec.gain, spec.delay):
                text = "in a model of your own, only a sensor's gain and delay can be estimated."
                raise fault(f"inputs.{name}", text)
        return self

    @property
    def path(self) -> Path:
        """The file this study came from. Paths in the study are relative to its folder."""
        return self._path

    @property
    def built_in(self) -> BuiltIn:
        """The structure, in code that no model of a user's own reaches."""
        assert not isinstance(self.structure, PythonModel)
        return self.structure

    @property
    def channels(self) -> dict[str, Sensor | Input]:
        """The measured inputs and the sensors, under their keys such as `sensors.acc_1`."""
        inputs = {f"inputs.{name}": spec for name, spec in self.inputs.items() if spec.measured}
        return inputs | {f"sensors.{name}": spec for name, spec in self.sensors.items()}

    def named_files(self) -> list[str]:
        """The files beside the study that are not measurements: references, matrices, a model."""
        files = [name for name in (self.reference.states, self.reference.parameters) if name]
        if isinstance(self.structure, PythonModel):
            files.append(self.structure.file)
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

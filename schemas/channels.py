"""The study's [sensors], [inputs], [outputs], [conditions] and [files] tables."""

import codecs
import re
import unicodedata
from datetime import datetime
from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, StrictBool, field_validator, model_validator

from polyrate.schemas.base import Count, Label, Name, NonNegative, Number, Positive, Section, fault

MOTIONS = ("displacement", "velocity", "acceleration")  # by order of derivative
ColumnName = Name | Count
Modest = Annotated[Number, Field(ge=-1e15, le=1e15)]  # so that no sum or product overflows
Rate = Annotated[Positive, Field(ge=1e-9, le=1e9)]


def leads_outside(file: str) -> bool:
    """Whether a path may leave the folder that it is relative to."""
    return bool(PureWindowsPath(file).anchor) or ".." in PureWindowsPath(file).parts


class Corner(Section):
    """Of a Butterworth filter."""

    hz: Rate
    order: Annotated[Count, Field(le=16)]


class ChannelSpec(Section):
    """Where a sensor's or input's samples are, and how they become SI."""

    may_lie_outside: ClassVar[bool] = False  # of the record

    column: ColumnName | Annotated[list[ColumnName], Field(min_length=1)] | None = None
    file: Name | None = None
    scale: Modest = 1.0
    unit: Name | None = None
    minus: ColumnName | None = None
    offset: Modest | Literal["mean", "estimate"] | None = None
    noise: NonNegative | None = None
    rate: Rate | None = None
    delay: Modest | Literal["estimate"] = 0.0
    gain: Literal["estimate"] | None = None
    highpass: Rate | Corner | None = None
    lowpass: Rate | Corner | None = None

    @property
    def known_delay(self) -> float:
        return 0.0 if self.delay == "estimate" else self.delay

    @property
    def filters(self) -> dict[str, Corner]:
        """By kind. A bare corner is that of AC coupling, or of a usual anti-aliasing filter."""
        stated = {"highpass": (self.highpass, 1), "lowpass": (self.lowpass, 4)}
        return {
            kind: corner if isinstance(corner, Corner) else Corner(hz=corner, order=order)
            for kind, (corner, order) in stated.items()
            if corner is not None
        }

    @field_validator("gain", mode="before")
    @classmethod
    def _not_a_factor(cls, gain: object) -> object:
        if gain not in ("estimate", None):
            raise ValueError('this takes only "estimate". Give a known factor as `scale`.')
        return gain

    @field_validator("file")
    @classmethod
    def _within_record(cls, file: str | None) -> str | None:
        if file is None:
            return None
        if leads_outside(file) and not cls.may_lie_outside:
            raise ValueError("name a file within the record, and choose the record with --record.")
        return str(PurePosixPath(file.replace("\\", "/")))

    @model_validator(mode="after")
    def _gives_a_signal(self) -> Self:
        columns = self.column if isinstance(self.column, list) else [self.column]
        if self.scale == 0:
            raise fault("scale", "zero would erase the signal. Give the calibration factor.")
        if (
            len(corners := [corner.hz for corner in self.filters.values()]) > 1
            and corners[0] >= corners[1]
        ):
            raise fault("highpass", "this must lie below `lowpass`, or nothing would pass.")
        if len(set(columns)) < len(columns):
            raise fault("column", "a column is listed twice.")
        if self.minus is not None and columns == [self.minus]:
            raise fault("minus", "this is the channel's own column, which would leave nothing.")
        return self


class Quantity(Section):
    """What is read, and where: by a sensor, or as an output."""

    type: Literal[
        "acceleration",
        "displacement",
        "velocity",
        "axial_strain",
        "bending_strain",
        "strain",
        "tilt",
        "other",
    ]
    at: Label | Number | dict[Label, Number]  # a label; metres for a gauge; or weights on DOFs
    member: Label | None = None
    fibre: Number | tuple[Number, Number] | None = None

    @property
    def weights(self) -> dict[str, float]:
        """By DOF. A gauge on a member has none."""
        if isinstance(self.at, dict):
            return self.at
        return {} if self.type.endswith("strain") else {str(self.at): 1.0}

    @property
    def dof(self) -> str | None:
        """The DOF whose own motion this is, if it is one's."""
        return self.at if isinstance(self.at, str) and self.type in MOTIONS else None

    @property
    def is_static(self) -> bool:
        """Whether it shows a deformation that lasts."""
        return self.type not in ("acceleration", "velocity")

    @property
    def is_angle(self) -> bool:
        """A sum is in the unit of its translations, if it has any."""
        turns = [bool(re.search(r"_r[xyz]$", dof)) for dof in self.weights]
        return self.type == "tilt" or (self.type in MOTIONS and all(turns))

    @model_validator(mode="after")
    def _placed_for_its_type(self) -> Self:
        if self.type == "bending_strain" or (self.type == "strain" and self.member):
            if not re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d\d)?", str(self.at)):
                start = "the member's first node" if self.member else "node 0"
                raise fault("at", f"for {self.type}, give the metres from {start}.")
            self.at = float(str(self.at))
            if self.fibre is None or (self.fibre in (0, (0, 0)) and self.type != "strain"):
                raise fault("fibre", "give the gauge's height above the neutral axis, in metres.")
        elif self.fibre is not None or self.member:
            key = "member" if self.member else "fibre"
            raise fault(key, "only bending_strain, or strain on a `member`, takes this key.")
        elif isinstance(self.at, dict):
            if self.type == "axial_strain":
                raise fault("at", 'name a member. Weights on DOFs go with type = "strain".')
            if not any(self.at.values()):
                raise fault("at", "give at least one DOF a weight that is not zero.")
        elif self.type == "strain":
            raise fault("at", "give weights on DOFs, as { A_x = -0.5, B_x = 0.5 }, or a `member`.")
        elif isinstance(self.at, float):
            if not self.at.is_integer():
                raise fault("at", f"{self.type} is at a DOF or member, and {self.at} names none.")
            self.at = f"{self.at:.0f}"
        return self


class Sensor(Quantity, ChannelSpec):
    noise: Positive | None = None
    holdout: StrictBool = False


class Output(Quantity):
    """A virtual sensor."""

    wohler_exponent: Annotated[Number, Field(ge=1, le=30)] = 3.0


class Input(ChannelSpec):
    type: Literal["ground_acceleration", "force", "traffic", "other"]
    at: Label | Annotated[list[Label], Field(min_length=1)] | None = None
    direction: Literal["x", "y", "z"] | None = None
    measured: StrictBool = True
    path: Annotated[list[Label], Field(min_length=2)] | None = None

    @model_validator(mode="after")
    def _keys_for_its_type(self) -> Self:
        if self.type == "traffic":
            for key in ("at", "noise", "measured"):
                if key in self.model_fields_set and getattr(self, key):
                    raise fault(key, "traffic is estimated, along a `path`. Remove this key.")
            self.measured = False
        elif self.path:
            raise fault("path", "only traffic takes this key.")
        elif self.type == "ground_acceleration":
            if self.at is not None:
                raise fault("at", "the ground moves every support. Remove this key.")
        elif self.at is None and self.type == "force":
            raise fault("at", "give the DOF that the force acts on.")
        elif self.direction:
            raise fault("direction", "a force acts along its DOF. Remove this key.")
        if isinstance(self.at, list) and len(set(self.at)) < len(self.at):
            raise fault("at", "a DOF is listed twice.")
        if not self.measured:
            for key, field in ChannelSpec.model_fields.items():
                if key != "noise" and getattr(self, key) != field.default:
                    raise fault(key, "with `measured = false` there are no data to apply it to.")
            if self.noise == 0:
                raise fault("noise", "an unmeasured load needs a size above zero, or none.")
        return self


class Condition(ChannelSpec):
    """Weather or the like, whose mean over a record is a covariate of an archive's trend."""

    may_lie_outside: ClassVar[bool] = True

    type: Literal["temperature", "other"]

    @model_validator(mode="after")
    def _only_its_mean_is_used(self) -> Self:
        for key in ("offset", "noise", "rate", "delay", "gain", "highpass", "lowpass"):
            value = getattr(self, key)
            if isinstance(value, str) or (value is not None and key not in ("offset", "delay")):
                raise fault(key, "only a condition's mean is used, so this has no effect.")
        if self.type == "temperature" and self.unit and not to_celsius(self.unit):
            raise fault("unit", f"'{self.unit}' is no unit of temperature. Use degC, degF or K.")
        return self


def to_celsius(unit: str) -> tuple[float, float] | None:
    """The factor and then the offset from a unit of temperature; None for any other unit."""
    letter = re.sub(r"deg(rees?)?|grad|[\W_\xba]", "", unicodedata.normalize("NFKD", unit).lower())
    if re.fullmatch("o?c|celsius", letter):
        return 1.0, 0.0
    if re.fullmatch("o?f|fahrenheit", letter):
        return 5 / 9, -160 / 9
    return (1.0, -273.15) if letter in ("k", "kelvin") else None


class FileSpec(Section):
    """What some files do not say for themselves."""

    time: ColumnName | StrictBool | None = None
    time_unit: Name | None = None
    rate: Rate | None = None
    start: Modest | Annotated[datetime, Field(strict=True)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: Name | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None
    missing: list[Number | str] = []
    names: Annotated[list[str], Field(min_length=1)] | None = None
    wrapped: StrictBool | None = None
    channel: ColumnName | Annotated[list[ColumnName], Field(min_length=1)] | StrictBool | None = (
        None
    )

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.time is True:
            raise fault("time", "name the time column, or write false if there is none.")
        if self.channel is True:
            raise fault("channel", "name the column that tells the channels apart, or write false.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise fault("encoding", 'this is not known. Use a name such as "cp1250".') from None
        try:
            if self.timezone and self.timezone != "GPS":
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise fault(
                "timezone", 'this is not known. Use a name such as "Europe/Rome".'
            ) from None
        return self

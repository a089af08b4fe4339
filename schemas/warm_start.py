"""Where one record's calibration ended, for an archive's other records to start from."""

from pydantic import BaseModel


class WarmStart(BaseModel):
    values: dict[str, list[float]]  # the unknowns, by part
    scales: dict[str, float]  # of the prior's groups

"""The [detector] table."""

from pydantic import BaseModel, ConfigDict


class Detector(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    preset: str | None = None
    signals: tuple[str, ...] | None = None

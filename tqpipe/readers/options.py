"""What a user may tell the readers."""

from typing import Literal

from tqpipe.settings import Settings


class ReadOptions(Settings):
    format: str | None = None
    names: list[str] | None = None
    columns: dict[str, str] | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

"""How to read a log, and the limits on its size."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError, field_validator

from dmpc_koopman._common import suggestion

MAX_FILE_BYTES = 1_000_000_000
MAX_WORKBOOK_BYTES = 300_000_000  # unpacked; Excel's XML is slow to read
MAX_VALUES = 100_000_000  # rows times columns, in a file and on the grid
MAX_GRID_ROWS = 10_000_000

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class ReadOptions(BaseModel):
    """Every option of ``read_log``. What is not given is found from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    time: str | tuple[str, str] | Literal[False] | None = Field(
        None, description="The time column, or the date and time columns; false for none."
    )
    time_unit: Literal["ms", "s", "min", "h", "d", "excel"] | None = Field(
        None, description="The unit of a time column of numbers; 'excel' for date serials."
    )
    sample_time: Seconds | None = Field(
        None, description="Seconds between rows; with a time column, the step of the grid."
    )
    day_first: bool | None = Field(None, description="Whether 01/02/2024 is 1 February.")
    timezone: str | None = Field(
        None, description="The zone of local timestamps, such as 'Europe/Berlin'."
    )
    max_gap: Seconds | None = Field(
        None, description="The longest time between two samples that is bridged, in seconds."
    )
    encoding: str | None = Field(None, description="The text encoding, such as 'cp1250'.")
    separator: str | None = Field(
        None, min_length=1, max_length=1, description="Between cells; ' ' is any white space."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    sheet: str | None = Field(None, description="The name of the worksheet.")
    skip_rows: int = Field(0, ge=0, description="Lines to pass over at the top of the file.")
    columns: tuple[str, ...] | None = Field(
        None, description="A name for each column, in order; otherwise column1, column2, ..."
    )
    missing: tuple[float | str, ...] = Field(
        (), description="Values that stand for a missing sample, such as -9999."
    )
    scale: dict[str, FiniteFloat] = Field({}, description="By column: scale * logged + offset.")
    offset: dict[str, FiniteFloat] = Field({}, description="By column: added after scaling.")
    tag_column: str | Literal[False] | None = Field(
        None, description="The column that names each row's signal or source; false for none."
    )
    value_column: str | None = Field(None, description="Long form: the column of values.")
    quality_column: str | None = Field(None, description="Long form: the column of quality flags.")
    good_quality: tuple[float | str, ...] | None = Field(
        None, description="Long form: the flags of samples to keep."
    )

    @field_validator("missing", "good_quality", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str | int | float) else value


def read_options(options: dict[str, Any]) -> ReadOptions:
    """Check keyword arguments, with a message of one line."""
    try:
        return ReadOptions(**options)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            hint = suggestion(key, ReadOptions.model_fields)
            raise ValueError(f"there is no reading option {key!r}; {hint}") from None
        raise ValueError(f"{key} = {options[key]!r}: {first['msg'].lower()}") from None

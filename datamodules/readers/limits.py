"""Sizes past which data is refused, because reading or training would exhaust an ordinary machine."""

from nsplightning.errors import InputError

MAX_FILE_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
MAX_TYPES = 1_000
MAX_SEQUENCES = 1_000_000
MAX_SEQUENCE_EVENTS = 5_000_000


def require_within(source: str, count: float, limit: int, things: str, way_out: str) -> None:
    if count > limit:
        raise InputError(f"{source} has {count:,.0f} {things}, and the limit is {limit:,}. {way_out}")


def check_bytes(source: str, count: int) -> None:
    require_within(source, count, MAX_FILE_BYTES, "bytes", "Keep only the rows and columns that you need.")


def check_rows(source: str, count: int) -> None:
    require_within(source, count, MAX_ROWS, "rows or more", "Keep a shorter period, or fewer sequences.")

"""Units of time, by the names that people give them."""

SPELLINGS = {
    "nanoseconds": (1e-9, "ns nsec nanosecond"),
    "microseconds": (1e-6, "us μs usec microsecond"),
    "milliseconds": (1e-3, "ms msec millis millisecond"),
    "seconds": (1.0, "s sec second"),
    "minutes": (60.0, "m min minute"),
    "hours": (3600.0, "h hr hour"),
    "days": (86_400.0, "d day"),
    "weeks": (604_800.0, "w wk week"),
    "years": (31_557_600.0, "y yr year"),
}
UNITS = {name: unit for unit, (_, names) in SPELLINGS.items() for name in names.split()}


def unit_name(spelling: str | None) -> str | None:
    """The full name, such as "hours" for "hrs"."""
    spelling = (spelling or "").strip().lower()
    return UNITS.get(spelling) or UNITS.get(spelling.removesuffix("s"))


def unit_seconds(spelling: str | None) -> float | None:
    unit = unit_name(spelling)
    return SPELLINGS[unit][0] if unit else None

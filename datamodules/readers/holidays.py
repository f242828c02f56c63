"""The days on which a log's routine may differ: a country's public holidays, or the user's own dates."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.side_tables import read_side_table
from nsplightning.errors import InputError

COUNTRY = r"([A-Za-z]+)(?:-([\w ]+))?"
DATE = r"\d{4}-\d\d-\d\d"
YEARS_AHEAD = 30  # The model keeps the list, so that no forecast needs more.


def read_holidays(options: ReadOptions, clock: Clock, start: float, end: float) -> list[int]:
    """The option `holidays` for a log of that span, in days since 1970 on its wall clock."""
    given = options.holidays
    if not clock.is_calendar:
        raise InputError(
            "The option holidays needs events with dates, and these have plain numbers. Leave it out, or "
            "pass the days off as --data.covariates, with times like the log's."
        )
    is_name = isinstance(given, str) and not Path(given).is_file()
    if is_name and (country := re.fullmatch(COUNTRY, given)):
        first, last = clock.to_datetimes([start, end]).year
        return _public_holidays(country[1], country[2], range(first - 1, last + YEARS_AHEAD + 1))
    if is_name and re.fullmatch(DATE, given):
        given = [given]
    if isinstance(given, list):
        times: ArrayLike = [clock.parse_time(date) for date in given]
    else:
        times, _ = read_side_table(given, clock, options)
    return np.unique(days_of(times, clock)).tolist()


def days_of(times: ArrayLike, clock: Clock) -> NDArray[np.int64]:
    """The date on which each time falls, in days since 1970."""
    return clock.to_datetimes(times).tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)


def _public_holidays(country: str, subdivision: str | None, years: range) -> list[int]:
    import holidays  # Slow to import, and seldom needed.

    known = holidays.list_supported_countries()
    if country.upper() not in known:
        raise InputError(
            f"The option holidays is {country!r}, which is no file and no country's code. Pass a code such "
            "as US, DE or US-CA, or a file with a column of dates."
        )
    country = country.upper()
    parts = {name.upper(): name for name in known[country]}
    if subdivision and subdivision.upper() not in parts:
        choices = f", or with one of {', '.join(known[country])}" if parts else ""
        raise InputError(f"{country} has no subdivision {subdivision!r}. Pass {country} alone{choices}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Lunar calendars are listed for only so many years.
        dates = holidays.country_holidays(country, subdivision and parts[subdivision.upper()], years)
    return sorted((pd.Timestamp(date) - pd.Timestamp(0)).days for date in dates)

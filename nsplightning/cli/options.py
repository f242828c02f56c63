"""What the commands that read events or use a trained model share."""

import argparse
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from nsplightning.datamodules.readers import Clock, EventLog, Projection, ReadOptions
from nsplightning.datamodules.readers.numbers import PLAIN
from nsplightning.datamodules.readers.summary import reading_lines
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError
from nsplightning.inference.filtering.evidence import FILTERS
from nsplightning.model import DNSP
from nsplightning.model.plane import require_time
from nsplightning.reporting.stored import failed_checks, read_result

STRUCTURED: dict[str, type] = {
    **dict.fromkeys(["bins", "bin_names", "time_column", "gaps", "holidays", "covariates"], list),
    **dict.fromkeys(["keep", "drop", "ranges"], dict),
    **dict.fromkeys(["day_first", "skip_bad_rows"], bool),
    **dict.fromkeys(["seed", "reader_version", "year"], int),
    **dict.fromkeys(["kept_share", "sample_rate"], float),
}
# Each comes with an example.
TEXT_OR_LIST = {
    "time_column": "[date, time]",
    "gaps": "[3.5/7]",
    "holidays": "[2024-12-25]",
    "covariates": "[height.tif, slope.tif]",
}


def model_parser(command: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"nsp {command}", description=description, allow_abbrev=False)
    parser.add_argument("model", help="a run folder, or a model.json")
    parser.add_argument("--seed", type=int, default=0, help="selects the random numbers")
    return parser


def events_parser(command: str, description: str | None, samples: int) -> argparse.ArgumentParser:
    """For a command that reads events as well."""
    parser = model_parser(command, description)
    parser.usage = f"nsp {command} MODEL EVENTS [options]"
    parser.add_argument("events", help="a file or a folder of events")
    parser.add_argument("--num_samples", type=int, default=samples, metavar="N", help=f"default: {samples}")
    add_read_options(parser, " The run's own are the defaults.")
    return parser


def add_method_option(parser: argparse.ArgumentParser) -> None:
    explanation = "adf is quicker and approximate, and takes no --num_samples; default: filter"
    parser.add_argument("--method", choices=FILTERS, default="filter", help=explanation)


def add_read_options(parser: argparse.ArgumentParser, remark: str = "") -> None:
    reading = parser.add_argument_group(
        "reading the events", f"As in `nsp fit --data.help CustomDataModule`.{remark}"
    )
    for option in fields(ReadOptions):
        reading.add_argument(f"--data.{option.name}", metavar="VALUE", default=argparse.SUPPRESS)


def read_for(trained: TrainedModel, arguments: argparse.Namespace) -> tuple[EventLog, DNSP]:
    """Read a command's events, and say how. That goes to standard error, apart from the results."""
    log, _ = trained.read(arguments.events, **read_options(arguments))
    print(*reading_lines(log.record), sep="\n", file=sys.stderr)
    return log, trained.on_clock(trained.model, log)


def with_file_places(table: pd.DataFrame, projection: Projection) -> pd.DataFrame:
    """The table, with its x and y as the model's data had them."""
    if not projection.is_geographic:
        return table
    places = projection.to_file(table[["x", "y"]])
    places[table["x"].isna()] = float("nan")
    return table.assign(x=places[:, 0], y=places[:, 1]).rename(columns={"x": "longitude", "y": "latitude"})


def repeat_failed_checks(trained: TrainedModel) -> None:
    population = trained.model.population
    has_trend = population is not None and population.source == "trend"  # Its findings say so themselves.
    if (
        trained.data
        and not has_trend
        and (why := read_result(trained.folder, "findings").get("may_be_population"))
    ):
        print(f"From the run's test: This may be population. {why}", file=sys.stderr)
    for doubt in failed_checks(trained.folder) if trained.data else []:
        print(f"Warning from the run's test: {doubt}", file=sys.stderr)


def length_of(option: str, text: str, clock: Clock) -> float:
    """An option's length of time. On dates, a bare number is in a unit that the user never chose."""
    length = clock.parse_duration(text)
    if length == 0:
        raise InputError(f"{option} is 0. Pass a length of time above 0.")
    if clock.is_calendar and re.fullmatch(PLAIN, bare := text.strip()):
        unit = str(clock.time_unit).removesuffix("s")
        print(
            f"Note: {option} {bare} has no unit, so it means {bare} {unit}{'s' * (length != 1)}. "
            f"For hours or days, write {bare}h or {bare}d.",
            file=sys.stderr,
        )
    return length


def add_forecast_options(parser: argparse.ArgumentParser, rows: str, picture: str) -> None:
    """Those of `forecast` and `backtest`, whose --output holds such `rows` and --plot such a `picture`."""
    add_method_option(parser)
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals; default: 0.9")
    parser.add_argument("--output", help=f"also write {rows} to this CSV")
    parser.add_argument("--plot", metavar="PNG", help=f"draw {picture} in this file")


def load_to_forecast(arguments: argparse.Namespace) -> TrainedModel:
    """Check the options of `add_forecast_options`, and load a model that has time."""
    if not 0 < arguments.level < 1:
        raise InputError(f"--level is {arguments.level}. Pass a share between 0 and 1, such as 0.9.")
    if arguments.output:
        require_new(arguments.output, arguments.events, arguments.model)
    if plot := arguments.plot:
        if Path(plot).suffix.lower() != ".png":
            raise InputError(f"--plot is {plot!r}. Pass the name of a picture to write, ending in .png.")
        require_new(plot, arguments.events, arguments.output, option="--plot")
    trained = TrainedModel.load(arguments.model)
    require_time(trained.model)
    return trained


def read_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The `--data.` options that were given. "null" restores an option's default."""
    given = {
        key.removeprefix("data."): text for key, text in vars(arguments).items() if key.startswith("data.")
    }
    return {name: _value(name, text) for name, text in given.items()}


def _value(name: str, text: str) -> Any:
    if text == "null":
        return getattr(ReadOptions(), name)
    if name not in STRUCTURED or (name in TEXT_OR_LIST and not text.startswith("[")):
        return text
    try:
        loader = yaml.BaseLoader if name in ("bin_names", *TEXT_OR_LIST) else yaml.SafeLoader
        value = float(text) if STRUCTURED[name] is float else yaml.load(text, loader)
        if isinstance(value, STRUCTURED[name]):
            if name != "bin_names":  # which is checked together with the bins
                ReadOptions.from_dict({name: value})
            return value
    except InputError:
        raise
    except (yaml.YAMLError, TypeError, ValueError, RecursionError):
        pass
    examples = {list: "[3, 4.5]", dict: "{type: [a, b]}", bool: "true", int: "1", float: "0.01"}
    example = TEXT_OR_LIST.get(name, examples[STRUCTURED[name]])
    raise InputError(f"--data.{name} is {text!r}. Write it as in '{example}'.")


def require_new(output: str | Path, *others: str | Path | None, option: str = "--output") -> None:
    """Refuse to write results over a file that they come from, or over another result."""
    if any(Path(output).resolve() == Path(other).resolve() for other in others if other):
        raise InputError(f"{output} is an input or output of this command. Pass another {option}.")

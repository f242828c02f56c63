"""What the commands that use a trained model share."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from nsplightning.datamodules.readers import ReadOptions
from nsplightning.errors import InputError

STRUCTURED: dict[str, type] = {
    **dict.fromkeys(["bins", "bin_names"], list),
    **dict.fromkeys(["keep", "drop", "ranges"], dict),
    **dict.fromkeys(["day_first", "skip_bad_rows"], bool),
    "seed": int,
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
    reading = parser.add_argument_group(
        "reading the events", "As in `nsp fit --data.help CustomDataModule`. The run's own are the defaults."
    )
    for option in fields(ReadOptions):
        reading.add_argument(f"--data.{option.name}", metavar="VALUE", default=argparse.SUPPRESS)
    return parser


def read_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The `--data.` options that were given. "null" restores an option's default."""
    given = {
        key.removeprefix("data."): text for key, text in vars(arguments).items() if key.startswith("data.")
    }
    return {name: _value(name, text) for name, text in given.items()}


def _value(name: str, text: str) -> Any:
    if text == "null":
        return getattr(ReadOptions(), name)
    if name not in STRUCTURED:
        return text
    try:
        value = yaml.load(text, yaml.BaseLoader if name == "bin_names" else yaml.SafeLoader)
        if isinstance(value, STRUCTURED[name]):
            if name != "bin_names":  # which is checked together with the bins
                ReadOptions.from_dict({name: value})
            return value
    except (yaml.YAMLError, TypeError):
        pass
    examples = {list: "[3, 4.5]", dict: "{type: [a, b]}", bool: "true", int: "1"}
    raise InputError(f"--data.{name} is {text!r}. Write it as in '{examples[STRUCTURED[name]]}'.")


def require_new(output: str | Path, *inputs: str | Path) -> None:
    """Refuse to write results over a file that they come from."""
    if any(Path(output).resolve() == Path(source).resolve() for source in inputs):
        raise InputError(f"{output} is an input of this command. Pass another --output.")

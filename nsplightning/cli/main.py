"""The `nsp` command. Each subcommand's module loads only when it is chosen, so help is instant."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module, metadata
from typing import Any

from nsplightning.errors import InputError
from nsplightning.numerics.garbage import collector_paused

DATA_COMMANDS = {"inspect": "show how a file of events is read, without training"}
TRAINER_COMMANDS = {
    "train": "fit, then test",
    "fit": "train a model, or resume a run",
    "validate": "measure a run's likelihood on its validation data",
    "test": "score a run beside the baselines; write its curves, checks and report",
    "predict": "write a run's prediction of each test event",
}
MODEL_COMMANDS = {
    "forecast": "the next event, and counts over a horizon",
    "backtest": "forecasts from rolling origins, against what happened",
    "explain": "a file's episodes, and the hidden events and clusters behind its events",
    "watch": "alarms when a log has far more or far fewer events than usual",
    "score": "likelihood, RMSE and accuracy on a file, beside the baselines",
    "simulate": "draw events from a model",
}


def _usage() -> str:
    def listed(commands: dict[str, str]) -> str:
        return "\n".join(f"  {name:<10}{purpose}" for name, purpose in commands.items())

    return (
        "usage: nsp COMMAND [options]\n\n"
        "Find the hidden causes behind clustered events, and predict what comes next.\n\n"
        f"Your data:\n{listed(DATA_COMMANDS)}\n\n"
        f"Experiments (--config takes a file, or the name of a packaged one):\n{listed(TRAINER_COMMANDS)}\n\n"
        f"Using a trained model:\n{listed(MODEL_COMMANDS)}\n\n"
        "For example: nsp train --config custom --data.path=events.csv\n"
        "`nsp COMMAND --help` lists a command's options."
    )


def _plain_warning(message: Warning | str, *details: Any, **more: Any) -> str:
    return f"Warning: {message}\n"


def _load(name: str) -> Any:
    name = f"nsplightning.cli.{name}"
    if name not in sys.modules:
        with collector_paused():
            import_module(name)
            gc.freeze()  # Neither the run nor its exit searches the libraries' objects again.
    warnings.formatwarning = _plain_warning  # after the import, in which Lightning sets its own
    return sys.modules[name]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    usual_format = warnings.formatwarning
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A console may lack the letters of a type's name.
    try:
        if command in ("-h", "--help"):
            print(_usage())
        elif command == "--version":
            print(metadata.version("nsplightning"))
        elif command in TRAINER_COMMANDS:
            _load("trainer").main(command, arguments)
        elif command in DATA_COMMANDS:
            return _load(command).main(arguments) or 0
        elif command in MODEL_COMMANDS:
            module = _load(command)
            with import_module("nsplightning.numerics.progress").showing_bars(shown=True):
                return module.main(arguments) or 0
        else:
            raise InputError(f"There is no command {command!r}.\n\n{_usage()}")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"Error: {error}. Check the path, its permissions and the free space.", file=sys.stderr)
        return 1
    except MemoryError:
        print("Error: Memory ran out. Ask for fewer samples, or pass fewer events.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        warnings.formatwarning = usual_format
    return 0

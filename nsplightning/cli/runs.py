"""Finding the configs and the run folder that a command line means."""

import argparse
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, count
from pathlib import Path
from typing import Any

import yaml
from filelock import BaseFileLock, FileLock, Timeout

from nsplightning.errors import InputError
from nsplightning.experiments import BASE, experiment_names, experiment_path

DEFAULT_EXPERIMENT = "synthetic_1hidden"
CHECKPOINT_NAMES = ("best", "last")
SHARED_FOLDER = "NSP_RUN_DIR"  # How the first process of a distributed run tells the others.


@dataclass
class Run:
    """Where a command works.

    Attributes:
        arguments: For the parser: the config files from first to last, then the user's other options.
        folder: None until a new run has been given one.
        stored: The folder's config.yaml, if it holds a run already.
    """

    name: str
    arguments: list[str]
    root: Path
    folder: Path | None
    stored: dict[str, Any] | None
    _lock: BaseFileLock | None = None

    def create(self) -> Path:
        """The run's folder. A new one is named by the time, and never taken by another run."""
        stamp = datetime.now().strftime("%Y%m%d-%H%M%S")
        names = chain([stamp], (f"{stamp}-{attempt}" for attempt in count(1)))
        while self.folder is None:
            folder = self.root / self.name / next(names)
            folder.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                folder.mkdir()
                self.folder = folder
        self.folder.mkdir(parents=True, exist_ok=True)
        os.environ[SHARED_FOLDER] = str(self.folder)
        return self.folder

    def claim(self) -> None:
        """Keep other commands out of the folder until `release`. The system frees a killed run's lock."""
        if self._lock is not None:
            return
        folder = self.create()
        self._lock = FileLock(folder / ".lock", blocking=False)
        try:
            self._lock.acquire()
            is_taken = self.stored is None and (folder / "config.yaml").is_file()  # since `find_run` looked
        except Timeout:
            is_taken = True
        except (OSError, NotImplementedError) as error:
            warnings.warn(f"{folder} cannot be locked ({error}). Start no other run in it.", stacklevel=1)
            return
        if is_taken:
            raise InputError(
                f"Another run is using {folder}. Wait for it to end, stop it, or pass another --run_dir."
            )

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()


def find_run(arguments: list[str], trains: bool) -> Run:
    """A command that does not train works on the experiment's latest run, unless it names another."""
    parser = argparse.ArgumentParser("nsp", add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    named, rest = parser.parse_known_args(arguments)
    parser.add_argument("--name")
    parser.add_argument("--run_dir")
    parser.add_argument("--ckpt_path")
    parser.add_argument("--trainer.default_root_dir", dest="root")
    given = parser.parse_known_args(rest)[0]

    files = [_config_file(config) for config in named.config]
    contents = [_read_config(file) for file in files]

    def setting(flag: str | None, *keys: str) -> Any:
        values = [_dig(content, keys) for content in contents]
        return next((value for value in [flag, *reversed(values)] if value), None)

    name = str(setting(given.name, "name") or (files[-1].stem if files else DEFAULT_EXPERIMENT))
    root = Path(setting(given.root, "trainer", "default_root_dir") or "runs")
    only_asks = any(a in ("-h", "--help") or a.startswith("--print_config") or ".help" in a for a in rest)
    by_name = setting(given.ckpt_path, "ckpt_path") in CHECKPOINT_NAMES
    checkpoint = None if by_name or given.ckpt_path == "null" else given.ckpt_path
    starts = trains and not by_name
    folder = _folder(setting(given.run_dir, "run_dir"), checkpoint, [] if starts else files)
    if folder is None and not (starts or checkpoint or only_asks):
        folder = _latest(root / name)
        # As in Lightning, a job may always ask for "last": its first start has nothing to resume.
        if folder is None and not (trains and setting(given.ckpt_path, "ckpt_path") == "last"):
            raise InputError(
                f"There is no trained run in {root / name}. Fit first, or pass --run_dir or --ckpt_path."
            )
    stored = None
    if folder is not None and (folder / "config.yaml").is_file():
        stored = _read_config(folder / "config.yaml")
        # The run's own config holds the experiment's, and what was changed on the command line as well.
        packaged = [file for file in files if file.parent == BASE.parent]
        if packaged and name != stored.get("name"):
            raise InputError(
                f"{folder} holds a run of {stored.get('name')!r}, not {name!r}. Use another folder."
            )
        name = stored.get("name", name)
        files = [folder / "config.yaml", *(f for f in files if f not in packaged)]
        data = stored.get("data") or {}
        is_custom = str(data.get("class_path")).endswith("CustomDataModule")
        if is_custom and "reader_version" not in data.get("init_args", {}):
            rest = ["--data.reader_version=1", *rest]  # The reader that found this run's events.
    configs = [f"--config={file}" for file in [BASE, *(files or [experiment_path(DEFAULT_EXPERIMENT)])]]
    if _dig(stored, ("trainer", "fast_dev_run")):  # Release 0.1 stored it, but it is meant for one command.
        configs.insert(2, "--trainer.fast_dev_run=false")
    return Run(name, [*configs, *rest], root, folder, stored)


def _folder(run_dir: str | None, checkpoint: str | None, configs: list[Path]) -> Path | None:
    if run_dir:
        return Path(run_dir).expanduser()
    if "LOCAL_RANK" in os.environ and SHARED_FOLDER in os.environ:
        return Path(os.environ[SHARED_FOLDER])
    around = [Path(checkpoint).absolute().parent.parent] if checkpoint else [file.parent for file in configs]
    return next((f for f in around if (f / "config.yaml").is_file() and (f / "checkpoints").is_dir()), None)


def _latest(parent: Path) -> Path | None:
    found = sorted(parent.glob("*/checkpoints/best.ckpt"), key=lambda path: path.stat().st_mtime)
    return next((f for f in (path.parent.parent for path in reversed(found)) if not _was_a_try(f)), None)


def _was_a_try(folder: Path) -> bool:
    """Release 0.1 kept a folder for each fast_dev_run."""
    config = folder / "config.yaml"
    untested = config.is_file() and not (folder / "metrics.json").is_file()
    return untested and bool(_dig(_read_config(config), ("trainer", "fast_dev_run")))


def _config_file(config: str) -> Path:
    if Path(config).is_file():
        return Path(config)
    if config in experiment_names():
        return experiment_path(config)
    raise InputError(
        f"{config!r} is no file and no experiment. The experiments are: {', '.join(experiment_names())}."
    )


def _read_config(path: Path) -> dict[str, Any]:
    try:
        return dict(yaml.safe_load(path.read_bytes()) or {})
    except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a YAML file of settings: {error}") from None


def _dig(content: Any, keys: tuple[str, ...]) -> Any:
    for key in keys:
        content = content.get(key) if isinstance(content, dict) else None
    return content

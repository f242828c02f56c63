"""Where a catalog of EarthquakeNPP lies, and what the files round it say about it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nsplightning.datamodules.periods import DATES
from nsplightning.errors import InputError

# From the benchmark's Datasets/README.md: the auxiliary start, then the `DATES`.
SCEDC = "1981-01-01 1985-01-01 2005-01-01 2014-01-01 2020-01-01"
QTM = "2008-01-01 2009-01-01 2014-01-01 2016-01-01 2018-01-01"
KNOWN = {
    "ComCat_25": ("ComCat", "california", "1971-01-01 1981-01-01 1998-01-01 2007-01-01 2020-01-17"),
    "SCEDC_20": ("SCEDC", "SCEDC", SCEDC),
    "SCEDC_25": ("SCEDC", "SCEDC", SCEDC),
    "SCEDC_30": ("SCEDC", "SCEDC", SCEDC),
    "SaltonSea_10": ("QTM", "SaltonSea", QTM),
    "SanJac_10": ("QTM", "SanJac", QTM),
    "WHITE_06": ("WHITE", "WHITE", "2008-01-01 2009-01-01 2014-01-01 2017-01-01 2021-01-01"),
}
"""By name, which ends in ten times the magnitude threshold: the folder, the outline's name and the dates."""

DESCRIBED = {"start": "auxiliary_start", "val_start": "validation_start", "region": "polygon_lonlat"}
PUBLISHED = ("etas_parameters", "etas_magnitude_bin", "etas_earth_radius_km", "published_scores")


class Catalog(NamedTuple):
    """A catalog's file, and as much as is known about it.

    Attributes:
        setting: The benchmark's values of `EarthquakeNPPDataModule`'s options.
        published: The `area` in its scores, and any of `PUBLISHED`.
        counts: The events in each split.
    """

    name: str
    file: Path
    setting: dict[str, Any]
    published: dict[str, Any]
    counts: dict[str, int]


def find_catalog(given: str, name: str | None) -> Catalog:
    path = Path(given).expanduser()
    if not path.exists():
        raise InputError(f"There is no {path}. Pass a catalog's CSV, or the benchmark's Datasets folder.")
    if path.suffix == ".json":
        path = path.with_suffix(".csv")
    found, wanted = _catalogs_in(path), name and name.removeprefix("QTM_")
    if wanted is None and len(found) == 1:
        (wanted,) = found
    if wanted is None and not found and not path.is_dir():
        return Catalog(path.stem, path, {}, {}, {})
    if wanted in KNOWN and not path.is_dir():
        found.setdefault(str(wanted), path)
    if wanted is None or wanted not in found:
        choice = f"Pass --data.catalog as one of {', '.join(found)}." if found else "Pass the catalog's CSV."
        cause = "several catalogs" if found and not name else f"no catalog {name or 'of the benchmark'}"
        raise InputError(f"{path} holds {cause}. {choice}")
    file = found[wanted]
    return _described(file) if file.with_suffix(".json").is_file() else _original(wanted, file)


def _catalogs_in(path: Path) -> dict[str, Path]:
    found = {}
    for name, (folder, _, _) in KNOWN.items():
        names = (f"{name.rpartition('_')[0]}_catalog.csv", f"{name}.csv")
        files = [path / inner / one for inner in ("", folder, f"Datasets/{folder}") for one in names]
        if own := [file for file in [*files, path] if file.name in names and file.is_file()]:
            found[name] = own[0]
    files = sorted(path.glob("*.csv")) if path.is_dir() else [path]
    described = [file for file in files if file.with_suffix(".json").is_file() and file not in found.values()]
    return found | {file.stem: file for file in described}


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, ValueError, LookupError, TypeError, AttributeError, EOFError, RecursionError) as error:
        raise InputError(f"{path} is not as the benchmark has it ({error!r}). Fetch it again.") from None


def _described(file: Path) -> Catalog:
    """A CSV with one JSON file beside it."""
    with _reading(file.with_suffix(".json")) as path:
        spec = json.loads(path.read_bytes())
        keys = {name: name for name in (*DATES, "magnitude_threshold")} | DESCRIBED
        setting = {name: spec[key] for name, key in keys.items() if spec.get(key) is not None}
        published = {key.removesuffix("_km2"): spec[key] for key in ("area_km2", *PUBLISHED) if key in spec}
        counts = spec.get("event_counts", {})
        counts = counts and {"train": counts["train"], "val": counts["validation"], "test": counts["test"]}
        return Catalog(spec.get("name", file.stem), file, setting, published, counts)


def _original(name: str, file: Path) -> Catalog:
    """A CSV in the benchmark's repository, which also has its outline and the results of ETAS."""
    _, outline, dates = KNOWN[name]
    setting: dict[str, Any] = dict(zip(("start", *DATES), dates.split(), strict=True))
    setting["magnitude_threshold"] = int(name[-2:]) / 10
    with _reading(file.with_name(f"{outline}_shape.npy")) as path:
        if path.is_file():
            setting["region"] = np.load(path, allow_pickle=False)[:, ::-1].tolist()  # Latitudes come first.
    published: dict[str, Any] = {}
    results = file.resolve().parent.parent.parent / "Experiments" / "ETAS" / f"output_data_{name}"
    with _reading(results / "parameters_0.json") as path:
        if path.is_file():
            fit = json.loads(path.read_bytes())
            parameters = {key: value for key, value in fit["final_parameters"].items() if value is not None}
            published |= {"area": fit["area"], "etas_parameters": parameters | {"beta": fit["beta"]}}
            published |= {"etas_magnitude_bin": fit["delta_m"], "etas_earth_radius_km": fit["earth_radius"]}
    with _reading(results / "ll_scores.json") as path:
        if path.is_file():
            published["published_scores"] = {
                model.lower(): {"temporal": scores["tll"], "spatial": scores["sll"]}
                for model, scores in json.loads(path.read_bytes()).items()
            }
    return Catalog(name, file, setting, published, {})

"""Whole runs of `nsp train`, each made once."""

import json
from pathlib import Path
from typing import Any

from benchmarks.measure import command
from nsplightning import DNSP

Rows = list[dict[str, str]]
PARTS = ("cycles", "trends", "renewals", "excitation", "magnitudes", "hidden")


def trained(folder: Path, *options: object) -> dict[str, Any]:
    """A run's metrics, with its `seconds` and `gigabytes`."""
    cost = folder / "cost.json"
    if not cost.is_file():
        print(f"Running {folder.name}", flush=True)
        seconds, gigabytes = command("train", "--run_dir", folder, "--wandb.mode=disabled", *options)
        cost.write_text(json.dumps({"seconds": seconds, "gigabytes": gigabytes}))
    return json.loads((folder / "metrics.json").read_text()) | json.loads(cost.read_text())


def parts_of(model: DNSP) -> str:
    return (
        ", ".join(
            part.removesuffix("s") if part != "magnitudes" else part for part in PARTS if getattr(model, part)
        )
        or "none"
    )


def count_text(forecast: Any, digits: int) -> str:
    """A row of `nsp forecast`'s CSV, as its mean count and interval."""
    return f"{forecast['count_mean']:.{digits}f} [{forecast['count_low']}, {forecast['count_high']}]"

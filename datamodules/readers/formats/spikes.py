"""A spike sorter's output, as Kilosort and Phy write it: an array of times, and one of clusters."""

import re
from pathlib import PurePath

import pandas as pd

from nsplightning.datamodules.readers.formats.arrays import load_array
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError

# For each role, the names of its file, best first.
FILES = {
    "time": (r"(?:spikes?[._]?)?(?:times|samples)\.npy",),
    "type": (
        r"(?:spikes?[._]?)?(?:clusters|units|cluster_ids|unit_ids)\.npy",
        r"spikes?[._]?(?:templates|labels|ids)\.npy",
    ),
    "settings": (r"params\.py",),
    "group": (r"cluster_groups?\.[tc]sv", r"cluster_kslabel\.tsv"),
}
SAMPLE_RATE = rb"(?m)^\s*sample_rate\s*=\s*(\d+\.?\d*(?:[eE]\+?\d+)?)\s*(?:#.*)?$"


def spike_files(names: list[str]) -> dict[str, str]:
    """The files to read, by role; or none, if these are not a sorter's."""
    found: dict[str, str] = {}
    for role, patterns in FILES.items():
        for pattern in patterns:
            matches = sorted(name for name in names if re.fullmatch(pattern, PurePath(name).name.lower()))
            if len({PurePath(name).parent for name in matches}) > 1:
                return {}  # Several recordings, which share neither a clock nor their clusters.
            if matches:
                found.setdefault(role, matches[-1])
    return found if {"time", "type"} <= found.keys() else {}


def read_spikes(name: str, members: dict[str, bytes]) -> Table:
    """The columns `time` and `type`, and the `group` in which a curator or the sorter put the cluster."""
    files = spike_files(list(members))
    times, types = (load_array(name, files[role], members[files[role]]).ravel() for role in ("time", "type"))
    if len(times) != len(types):
        raise InputError(
            f"{name} has {len(times):,} spikes in {files['time']} and {len(types):,} in {files['type']}. "
            "Export both again."
        )
    table = Table(name, pd.DataFrame({"time": times, "type": types}, range(1, len(times) + 1)))
    table.counts_samples = times.dtype.kind in "iu"
    if not table.counts_samples:
        table.cells = table.cells.rename(columns={"time": "time (s)"})
    elif "settings" in files and (rate := re.search(SAMPLE_RATE, members[files["settings"]])):
        table.facts["sample_rate"] = float(rate[1])  # The file is Python, and is searched, never run.
    if "group" in files:
        groups = dict(re.findall(r"(?m)^(\d+)[\t,](\w+)", members[files["group"]].decode(errors="replace")))
        table.cells["group"] = table.cells["type"].astype(str).map(groups).fillna("unsorted")
        table.drop(table.cells["group"] == "noise", "its cluster is labelled noise")
    return table

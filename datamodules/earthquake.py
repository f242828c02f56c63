"""The Northern California earthquake catalog, in weeks."""

import hashlib
import math
from functools import partial
from pathlib import Path

from nsplightning.datamodules.base import EventDataModule
from nsplightning.datamodules.coverage import find_coverage
from nsplightning.datamodules.download import cached, fetch
from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.datamodules.readers.windows import DAY, cut_at
from nsplightning.datamodules.splitting import build_splits, naming_losses, split_in_order
from nsplightning.events import Splits
from nsplightning.files import cache_folder

BASE_URL = "https://raw.githubusercontent.com/NCEDC/NCSS-catalogs/31a3813b9202f7d415a4a3d58aa1d075a2945d14"
BLOB_IDS = {
    2014: "d3d418ddfe43b90c71d84fccd8384ec8bdc0e5a6",
    2015: "db57bf5a12c8d7085f7e9ab32f1cbee921ec76a1",
    2016: "de81b1cd953e2d2904e1358ec24983ed4609fb2f",
    2017: "6fab9d1883759ab60e801cdd8e7e01e901cff304",
    2018: "dfe271ff6036611db64de50436414492a11e8b43",
    2019: "42f7d3374eb458c4ac018eeeed66a6135d05068c",
}
WEEK = 7 * DAY
A_MONDAY = 4 * DAY  # 5 January 1970
PAPER_SHARES = (209, 53, 53)


class EarthquakeDataModule(EventDataModule):
    """The paper's earthquakes, "small" below magnitude 1 and otherwise "large", in weeks from Monday (UTC).

    Args:
        path: A catalog file, or a folder of them, to use in place of the download.
        start: Earlier events are left out.
        end: Later events are left out.
        seed: Selects how tied times are spread.
        base_url: Where the folder EHP_CSV is downloaded from.
        history: Let models and baselines condition each window on the events before it.
    """

    def __init__(
        self,
        path: str | None = None,
        start: str = "2014-01-01",
        end: str = "2020-01-01",
        seed: int = 0,
        base_url: str = BASE_URL,
        history: bool = False,
    ) -> None:
        super().__init__()
        self.path, self.history = path, history
        self.base_url = base_url.rstrip("/")
        self.options = ReadOptions(
            type_column="mag",
            sequence_column="none",
            id_column="id",
            bins=[1.0],
            bin_names=["small", "large"],
            keep={"type": ["eq", "earthquake"]},
            drop={"magType": ["Unk"], "mag": [""]},  # Unk comes with a placeholder magnitude of 0.
            ranges={"latitude": [34.5, 43.2], "longitude": [-126.0, -117.76]},
            timezone="UTC",
            start=start,
            end=end,
            seed=seed,
        )

    def load(self) -> Splits:
        log = read_events(self.path or [self._download(year) for year in BLOB_IDS], self.options)
        catalog = log.sequences[0]
        catalog.name = ""
        coverage = find_coverage(catalog, log.clock)
        weeks = [
            (A_MONDAY + WEEK * week, A_MONDAY + WEEK * (week + 1))
            for start, end in coverage
            for week in range(math.ceil((start - A_MONDAY) / WEEK), math.floor((end - A_MONDAY) / WEEK))
        ]
        with naming_losses(log, self.options):
            parts = split_in_order(log.source, cut_at(catalog, weeks, log.clock), PAPER_SHARES)
        return build_splits(
            log,
            parts,
            fixed_end=True,
            left_out="outside the whole weeks covered",
            history=self.history,
            coverage=[list(map(log.clock.label, period)) for period in coverage],
            window=WEEK,
        )

    def _download(self, year: int) -> Path:
        url = f"{self.base_url}/EHP_CSV/{year}.ehpcsv"
        verify = partial(_verify_blob, BLOB_IDS[year])
        return cached(cache_folder() / "earthquake" / f"{year}.ehpcsv", lambda: fetch(url, verify))


def _verify_blob(expected: str, data: bytes) -> None:
    found = hashlib.sha1(b"blob %d\0" % len(data) + data, usedforsecurity=False).hexdigest()
    if found != expected:
        raise ValueError(f"its checksum (git blob id) is {found}, not {expected}")

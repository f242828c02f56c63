"""Retweet cascades, typed by each retweeter's following."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from nsplightning.datamodules.base import EventDataModule
from nsplightning.datamodules.download import cached, fetch
from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.datamodules.readers.formats.benchmarks import read_json
from nsplightning.datamodules.readers.sources import list_files
from nsplightning.datamodules.splitting import build_splits, given_splits, split_in_order
from nsplightning.errors import require_count
from nsplightning.events import EventSequence, Splits
from nsplightning.files import cache_folder

BASE_URL = "https://huggingface.co/datasets/easytpp/retweet/resolve/main"
FILES = ("train.json", "dev.json", "test.json")
TYPES = ("0", "1", "2")
LOCAL_FILES = "a folder with train.json, dev.json and test.json, or with a .txt file for each cascade"
PAPER_SHARES = (20_000, 2000, 2000)


class RetweetDataModule(EventDataModule):
    """Cascades in seconds since their tweet, which is each one's first event.

    Args:
        path: A folder to use in place of the download: EasyTPP's train, dev and test files, or a .txt
            file of seconds and follower counts for each cascade.
        max_events: Each cascade is cut after this many events. None keeps them whole.
        seed: Selects how tied times are spread.
        base_url: Where train.json, dev.json and test.json are downloaded from. One that ends in a commit pins
            the download to it.
    """

    def __init__(
        self, path: str | None = None, max_events: int | None = 264, seed: int = 0, base_url: str = BASE_URL
    ) -> None:
        super().__init__()
        if max_events is not None:
            require_count("max_events", max_events, least=2)
        self.path = path
        self.max_events = max_events
        self.base_url = base_url.rstrip("/")
        commit = re.search(r"/([0-9a-f]{40})$", self.base_url)
        self.revision = commit[1] if commit else None
        # Version 2 moves only tied events, so each tweet stays at 0, and stored runs find their events again.
        self.options = ReadOptions(
            time_unit="seconds", span="own", resolution=1.0, seed=seed, reader_version=2
        )

    def load(self) -> Splits:
        source = self.path or [self._download(name) for name in FILES]
        options = self.options
        if self.path and all(file.suffix == ".txt" for file in list_files(self.path)):
            names = ["small", "medium", "large"]
            options = replace(options, type_column="followers", bins=[120, 1363], bin_names=names)
        log = read_events(source, options)
        cascades = [self._shorten(cascade) for cascade in log.sequences]
        if log.split_of:
            parts = given_splits(log, [[cascade] for cascade in cascades], PAPER_SHARES)
        else:
            parts = split_in_order(log.source, cascades, PAPER_SHARES)
        facts: dict[str, Any] = {} if self.path else {"revision": self.revision}
        left_out = f"after a cascade's first {self.max_events} events"
        return build_splits(log, parts, fixed_end=False, left_out=left_out, **facts)

    def _shorten(self, cascade: EventSequence) -> EventSequence:
        if self.max_events is None or len(cascade) <= self.max_events:
            return cascade
        return cascade.part(0, self.max_events, end=cascade.times[self.max_events - 1])

    def _download(self, name: str) -> Path:
        """Each revision has a folder of its own, so that no other download passes for it."""
        url, folder = f"{self.base_url}/{name}", cache_folder() / "retweet" / (self.revision or "")
        return cached(folder / name, lambda: fetch(url, _verify_layout, local=LOCAL_FILES))


def _verify_layout(data: bytes) -> None:
    """The publisher states no checksums, so a file is verified by reading it."""
    try:
        table = read_json("", data.decode("utf-8-sig"), ReadOptions())[0]
    except ValueError:
        table = None
    if table is None or not table.benchmark:
        raise ValueError("the answer is not a whole file of sequences in EasyTPP's JSON layout")
    if table.types != TYPES:
        raise ValueError("the answer does not have the retweets' three types, numbered 0 to 2")

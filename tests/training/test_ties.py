"""Ties in sequences are treated as those of tables."""

import numpy as np
import pandas as pd
import pytest

from nsplightning import EventSequence, Splits, fit
from nsplightning.datamodules import EventDataModule

DAYS = np.sort(np.random.default_rng(0).integers(0, 300, 600)).astype(float)


@pytest.mark.parametrize("dated", [False, True])
def test_fit_learns_the_same_from_a_sequence_as_from_its_table(dated):
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D") if dated else DAYS
    types, parts = np.random.default_rng(1).choice(["a", "b"], 600), {"hidden_layers": 0}
    table = fit(pd.DataFrame({"time": times, "type": types}), steps=0, **parts)
    assert fit(EventSequence(times, types, times[-1]), steps=0, **parts).to_dict() == table.to_dict()


def test_a_datamodules_ties_are_spread_inside_their_windows_with_marks_and_history():
    log = EventSequence(DAYS, DAYS % 2, DAYS[-1], magnitudes=DAYS)
    windows = [log.window(0, 100.25), log.window(100.25, 200), log.window(200, log.end)]
    given = Splits(*([window] for window in windows), types=("0.0", "1.0"))

    class Own(EventDataModule):
        def load(self):
            return given

    splits = Own().splits
    assert (splits.resolution, splits.checksum) == (1, given.checksum)
    for before, (after,) in zip(windows, (splits.train, splits.val, splits.test), strict=True):
        assert after.start == before.start <= after.times[0] and after.times[-1] <= after.end
        assert np.floor(after.times).tolist() == before.times.tolist() == after.magnitudes.tolist()
    assert splits.train[0].end == 100.25
    whole = splits.test[0].with_history()
    assert len(whole) == 600 and np.diff(whole.times).min() > 0
    assert log.times.tolist() == DAYS.tolist()

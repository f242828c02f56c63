"""Sequences carry their magnitudes and their zone."""

import numpy as np
import pandas as pd
import pytest

from nsplightning.datamodules import CustomDataModule
from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.errors import InputError


def sequence_of(source, **options):
    return read_events(source, ReadOptions(**options)).sequences[0]


@pytest.mark.parametrize(
    "header", ["mag", "Magnitude", "M", "ML", "Mw", "Magnitude (Mw)", "mag_ml", "M [ML]"]
)
def test_magnitudes_follow_their_events(write, header):
    path = write(f"time;{header}\n3;2,5\n1;-0,5\n2;\n4;NA\n")
    np.testing.assert_array_equal(sequence_of(path).magnitudes, [-0.5, np.nan, 2.5, np.nan])
    assert sequence_of(path, magnitude_column="none").magnitudes is None


def test_only_a_named_column_has_to_hold_magnitudes(write):
    assert sequence_of(write("time,magnitude,MW\n1,big,300\n")).magnitudes is None
    path = write("time,mag\n1,2\n2,big\n")
    with pytest.warns(UserWarning, match="not read as magnitudes, as row 3"):
        assert sequence_of(path).magnitudes is None
    with pytest.raises(InputError, match="row 3: 'big' in column 'mag' is not a magnitude"):
        sequence_of(path, magnitude_column="mag")
    with pytest.raises(InputError, match=r"no column 'size'.*--data\.magnitude_column"):
        sequence_of(path, magnitude_column="size")


def test_binned_magnitudes_reach_the_splits_and_leave_the_checksum():
    frame = pd.DataFrame({"time": np.arange(200) // 2, "mag": np.arange(200) % 7})
    marked, plain = (
        CustomDataModule.from_dataframe(frame, type_column="mag", bins=[3], magnitude_column=column).splits
        for column in (None, "none")
    )
    assert marked.checksum == plain.checksum
    for window in marked.train + marked.test:
        assert list(window.magnitudes < 3) == list(window.types == "under 3")


@pytest.mark.parametrize(
    ("time", "given", "zone"),
    [
        ("2024-01-05 08:00", "Europe/Paris", "Europe/Paris"),
        ("2024-01-05 08:00+05:30", None, "+05:30"),
        ("2024-01-05 08:00", None, "UTC"),
        ("3.5", "Europe/Paris", None),
    ],
)
def test_calendar_times_carry_their_zone(write, time, given, zone):
    assert sequence_of(write(f"time\n{time}\n"), timezone=given).timezone == zone

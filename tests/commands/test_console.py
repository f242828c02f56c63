"""What a user sees: help, logs, progress bars and names in figures."""

import io
import logging
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numba
import pytest
from matplotlib.figure import Figure

from nsplightning.cli.parsing import EVERYDAY_OPTIONS
from nsplightning.numerics.progress import COMPILING, progress_bar, showing_bars
from nsplightning.reporting.style import as_png
from tests.runs import SMALL, nsp


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_help_is_short_and_its_options_exist(capsys):
    def help_of(*arguments):
        with pytest.raises(SystemExit):
            nsp("train", *arguments)
        return capsys.readouterr().out

    nsp("train", "--help")
    assert len(capsys.readouterr().out.splitlines()) < 25
    known = help_of("--help=all") + help_of("--data.help", "CustomDataModule")
    assert [flag for flag in EVERYDAY_OPTIONS if f"{flag.split()[0]} " not in known] == []


def test_a_log_gets_a_line_for_each_epoch_and_no_bars_or_deprecations(tmp_path, capsys, monkeypatch, recwarn):
    monkeypatch.setenv("JSONARGPARSE_DEPRECATION_WARNINGS", "all")
    nsp("train", *SMALL, "--trainer.enable_progress_bar=true", "--run_dir", tmp_path)
    said = "".join(capsys.readouterr())
    assert "\r" not in said
    assert [line[:15] for line in said.splitlines() if "Epoch" in line] == [
        "Epoch 0: step 3",
        "Epoch 1: step 6",
    ]
    assert [str(w.message) for w in recwarn if "Jsonargparse" in w.category.__name__] == []


def test_reports_that_were_asked_for_are_shown(tmp_path, monkeypatch):
    shown = io.StringIO()
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [logging.StreamHandler(shown)])
    nsp(
        "fit",
        *SMALL,
        "--trainer.profiler=simple",
        "--trainer.enable_model_summary=true",
        "--run_dir",
        tmp_path,
    )
    assert "Profiler Report" in shown.getvalue() and "Trainable params" in shown.getvalue()


def test_a_terminal_is_told_of_compiling_which_no_estimate_counts(monkeypatch):
    def double(x):
        return 2 * x

    double.__module__ = "nsplightning.errors"
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(COMPILING, "seconds", 0.0)
    clock = SimpleNamespace(perf_counter=iter([0.0, 3600.0]).__next__)
    monkeypatch.setattr("nsplightning.numerics.progress.time", clock)
    with progress_bar("Working", 10, delay=0) as bar:
        bar.start_t -= 3600
        numba.njit(double)(1)
        assert bar.format_dict["elapsed"] < 3600
    with showing_bars(False), progress_bar("Hidden", 10, delay=0):
        shown = sys.stderr.getvalue()
    assert "Working" in shown and "Compiling" in shown and "Hidden" not in shown


def test_a_command_that_writes_to_a_file_names_only_its_long_stages(monkeypatch, capsys):
    monkeypatch.setattr("nsplightning.numerics.progress.SILENT_SECONDS", 0.0)
    with showing_bars(True), progress_bar("Long") as bar:
        bar._notice.join()
    monkeypatch.setattr("nsplightning.numerics.progress.SILENT_SECONDS", 3600.0)
    with showing_bars(True):
        bar = progress_bar("Short", over="ab")
        assert list(bar) == ["a", "b"]
    bar._notice.join()
    assert capsys.readouterr().err == "Long...\n"


def test_an_unwritable_cache_warns_once_and_leaves_no_temporary_folder(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "temporary").mkdir()
    places = {"NSP_CACHE": "file/cache", "NUMBA_CACHE_DIR": "file/cache", "TMPDIR": "temporary"}
    code = "import nsplightning.prediction.predict"
    said = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {name: str(tmp_path / place) for name, place in places.items()},
        capture_output=True,
        text=True,
        check=True,
    )
    assert said.stderr.count("UserWarning") == 1
    assert "is not writable" in said.stderr
    assert not list(tmp_path.glob("temporary/nsp*"))


def picture_of(name):
    figure = Figure(figsize=(1, 1))
    figure.text(0.5, 0.5, name)
    return as_png(figure)


def test_names_are_set_in_a_font_that_has_them():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        # Script capitals are in the STIX fonts that come with matplotlib, but not in its usual font.
        assert picture_of("\N{MATHEMATICAL SCRIPT CAPITAL A}") != picture_of(
            "\N{MATHEMATICAL SCRIPT CAPITAL C}"
        )


def test_glyphs_that_no_font_has_get_one_warning(monkeypatch):
    monkeypatch.setattr("nsplightning.reporting.fonts._families", dict)
    with pytest.warns(UserWarning) as caught:
        picture_of("余震")
    assert ["No installed font has '余震'" in str(warning.message) for warning in caught] == [True]

"""Callbacks that write a run's folder: checkpoints, budget curves, checks of fit, findings and the report."""

from nsplightning.callbacks.checkpoints import Checkpoints
from nsplightning.callbacks.checks import FitChecks
from nsplightning.callbacks.curves import BudgetCurves
from nsplightning.callbacks.dashboard import Dashboard
from nsplightning.callbacks.findings import Findings
from nsplightning.callbacks.records import Records
from nsplightning.callbacks.report import Report

__all__ = ["BudgetCurves", "Checkpoints", "Dashboard", "Findings", "FitChecks", "Records", "Report"]

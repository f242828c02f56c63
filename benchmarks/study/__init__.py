"""The study behind docs/results.md and the pages that it links to.

A part of it is a `jobs.Section`: resumable jobs, and tables that read what those kept. To add one, write a
module with a `SECTION`, list that in `sections.py`, and put each table's marker in a page.
"""

"""The paper's study: its runs, and the tables and figures of docs/results.md."""

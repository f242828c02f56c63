"""Imports run one way."""

import ast
from pathlib import Path

ROOT = Path(__file__).parent.parent
ORDER = (
    "errors files events model numerics inference prediction training episodes evaluation diagnostics "
    "metrics baselines reporting experiments datamodules analyses callbacks fitting cli __main__ __init__"
)


def test_no_folder_imports_a_later_one():
    order, found = ORDER.split(), set()
    for folder in ("nsplightning", "datamodules", "callbacks"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            own = parts[1] if folder == "nsplightning" else folder
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("nsplightning."):
                    found.add((own, node.module.split(".")[1]))
    assert len(found) > 30
    assert not [(own, other) for own, other in found if order.index(other) > order.index(own)]

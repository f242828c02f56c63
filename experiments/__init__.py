"""The packaged experiments: one short YAML each, over base.yaml."""

from pathlib import Path

BASE = Path(__file__).with_name("base.yaml")


def experiment_names() -> list[str]:
    return sorted(path.stem for path in BASE.parent.glob("*.yaml") if path != BASE)


def experiment_path(name: str) -> Path:
    return BASE.with_name(f"{name}.yaml")

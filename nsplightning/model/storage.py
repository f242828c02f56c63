"""The contents of `model.json`. Each format is the next one without the keys that it added."""

from collections.abc import Mapping
from typing import Any

from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.events.projection import Projection
from nsplightning.files import check_format_version
from nsplightning.model.checks import from_spec, require_keys, to_spec
from nsplightning.model.crowding import Crowding
from nsplightning.model.edges import Edge
from nsplightning.model.graph import ModelGraph
from nsplightning.model.laws import MagnitudeLaw
from nsplightning.model.population import Population
from nsplightning.model.terms import TERMS

FORMAT_VERSION = 4
OBJECTS = ("top_rate", "background", "productivity", "magnitudes", "support")


def arguments_of(spec: Any) -> dict[str, Any]:
    """What `DNSP` is built from."""
    lists = ("observed", "edges", *TERMS)
    others = (
        "lead_in",
        "time_unit",
        "region",
        "whole_plane",
        "crowding",
        "projection",
        "population",
        "timed",
    )
    if isinstance(spec, Mapping):
        check_format_version(spec.get("format_version", 1), FORMAT_VERSION, "The model")
    try:
        require_keys("The model", spec, lists[:1], (*OBJECTS, *lists[1:], *others, "format_version"))
    except InputError as error:
        raise InputError(f"{error} For a term of your own, import the file that defines it first.") from None
    for keys, kinds, name in ((lists, (list, tuple), "list"), (OBJECTS, (Mapping,), "dict")):
        for key in keys:
            if key in spec and not isinstance(spec[key], kinds):
                raise InputError(f"The model's {key} is {spec[key]!r}. Write it as a {name}.")

    def parts(key: str, kind: type) -> list[Any]:
        return [from_spec(kind, f"{kind.__name__} {i}", part) for i, part in enumerate(spec.get(key, ()))]

    laws = spec.get("magnitudes", {})
    return {key: spec.get(key, {}) for key in OBJECTS} | {
        "observed": spec["observed"],
        "edges": parts("edges", Edge),
        "terms": [term for key, kind in TERMS.items() for term in parts(key, kind)],
        "magnitudes": {n: from_spec(MagnitudeLaw, f"The magnitude law of {n!r}", laws[n]) for n in laws},
        "lead_in": spec.get("lead_in", 0),
        "time_unit": spec.get("time_unit"),
        "region": Region.from_json(spec["region"]) if "region" in spec else None,
        "whole_plane": spec.get("whole_plane", False),
        "crowding": from_spec(Crowding, "The crowding", spec["crowding"]) if "crowding" in spec else None,
        "projection": Projection.from_dict(spec["projection"]) if "projection" in spec else None,
        "population": Population.from_spec(spec["population"]) if "population" in spec else None,
        "timed": spec.get("timed", True),
    }


def spec_of(model: ModelGraph) -> dict[str, Any]:
    optional = {
        "background": dict(model.background),
        "productivity": dict(model.productivity),
        **{key: [to_spec(term) for term in model.terms if term.name == key] for key in TERMS},
        "magnitudes": {kind: to_spec(law) for kind, law in model.magnitudes.items()},
        "lead_in": model.lead_in,
        "support": dict(model.support),
        "time_unit": model.time_unit,
        "region": model.region and model.region.to_json(),
        "whole_plane": model.whole_plane,
        "crowding": model.crowding and to_spec(model.crowding),
        "projection": model.projection and model.projection.to_dict(),
        "population": model.population and model.population.to_spec(),
    }
    return {
        "format_version": FORMAT_VERSION,
        "observed": list(model.observed),
        "top_rate": {node: top.to_json() for node, top in model.tops.items()},
        "edges": [to_spec(edge) for edge in model.edges],
        **{key: value for key, value in optional.items() if value},
        **({} if model.timed or model.edges else {"timed": False}),
    }

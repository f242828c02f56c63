"""Predictable terms: rates that need only the clock and the observed past. Each kind is a `Term`."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from types import FunctionType
from typing import Any, ClassVar, Literal, NamedTuple, Self, cast

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events.conditions import Conditions
from nsplightning.model.checks import each_number, node_name, number, set_fields
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.level import Level
from nsplightning.model.moments import Moments
from nsplightning.model.profile import Profile

BISECTIONS = 52  # One for each bit of a double.
LEAST_PIECE_SHARE = 1e-3  # Of a term's largest rate. The logarithm of a rate of 0 could not be learned.

TERMS: dict[str, type["Term"]] = {}
"""Every kind of term that has been defined, by its `name`."""


class Table(NamedTuple):
    """A term in one of the forms that compiled code evaluates. `term_tables.py` names each form's numbers."""

    form: Literal["periodic", "power", "by_age"]
    numbers: Mapping[str, float]
    profile: Profile | None = None
    eras: Floats = np.empty((3, 0))  # of the wall clock: each one's end, its offset, and the surplus skipped
    after: Sequence[str] = ()  # the type of the latest event that selects each row of the profile


class Steps(NamedTuple):
    """A term from some moments on, while no event comes, in the form that compiled code integrates.

    In the cell c after a moment's own, the rate is shared[c] + Σⱼ slopes[c, j] · Nⱼ. Each Nⱼ starts at
    `seen`, and decays from cell to cell.
    """

    step: float
    furthest: float  # the lead time after which the rate is `steady`
    steady: float
    decays: Floats
    shared: Floats
    slopes: Floats
    present: Floats  # This and the rest are by moment: the rate in its own cell,
    room: Floats  # the time left there,
    following: Integers  # the next cell,
    seen: Floats  # and the Nⱼ in that one.


@dataclass(frozen=True)
class Term:
    """A rate that adds to that of the observed type `child`. In space, it lies on that type's `Map`.

    Your own term is a frozen dataclass that defines `at` and `cumulative`. Its fields are its parameters and
    its keys in `model.json`. Defining it lets models hold it, and files name it.

    Attributes:
        name: Its key in `model.json`. By default, the class's name.
        size_field: The field in which the rate is linear: a number, or several. Training learns each.
        time_fields: The fields that hold times or durations, and so change with the unit of time.
        title: A noun phrase, for the list of a model's parts.
        part: Its key in a model's `support`.
        period: After how long the rate repeats, if it does.
        timezone: The zone whose wall clock it follows, if any.
        origin: When it begins, if it keeps the clock of the log that it was learned from.
        follows_events: Whether the rate is in the time since the latest event.
        is_smooth: Whether it changes as gently as excitation does, so that predictions need no finer grid.
        needs_space: Whether it makes its model one in space.
    """

    name: ClassVar[str]
    size_field: ClassVar[str] = "level"
    time_fields: ClassVar[tuple[str, ...]] = ()
    title: ClassVar[str] = ""
    part: ClassVar[str] = ""
    follows_events: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    needs_space: ClassVar[bool] = False
    has_parents: ClassVar[Literal[False]] = False  # Its events are no other event's children.
    # These three are fields of some kinds.
    period = cast(float | None, None)
    timezone = cast(str | None, None)
    origin = cast(float | None, None)

    child: str

    def __init_subclass__(cls, *, abstract: bool = False) -> None:
        defined = set(vars(cls))
        cls.name = vars(cls).get("name", cls.__name__)
        cls.part, cls.title = cls.part or cls.name, cls.title or f"the term {cls.name!r}"
        if not abstract:
            TERMS[cls.name] = cls
        for key in {"period", "timezone", "origin"} & set(vars(cls).get("__annotations__", ())) - defined:
            setattr(cls, key, field())  # The None above is no default for a subclass's own field.
        # A subclass that changes the rate must not inherit shortcuts that were written for its parent's.
        if defined & {"at", "cumulative", "rate", "integral"}:
            for key in {"table", "_steps_ahead", "draw", "draw_waits", "mean", "is_smooth"} - defined:
                setattr(cls, key, vars(Term)[key])
        for plain, general in (("at", "rate"), ("cumulative", "integral")):
            if plain in defined and general not in defined:
                setattr(cls, general, vars(Term)[general])

    def __post_init__(self) -> None:
        node_name(self.child)
        for key, least in {self.size_field: 0.0, **dict.fromkeys(self.time_fields, -math.inf)}.items():
            if not hasattr(self, key):
                raise InputError(f"{self.name} has no field {key!r}. Set its size_field and time_fields.")
            what = f"A value of {key} in the {self.name} of {self.child!r}"
            checked = each_number(lambda x: number(what, x, least, or_equal=True), getattr(self, key))  # noqa: B023
            set_fields(self, **{key: checked})

    def require_usable(self) -> None:
        """Refuse a field that hides a method, and an integral that was not written for this rate."""
        for own in fields(self):
            if isinstance(vars(Term).get(own.name), FunctionType | property):
                raise InputError(f"The field {own.name!r} of {self.name} hides a method of Term. Rename it.")

        def author(*methods: str) -> type:
            return next(cls for cls in type(self).__mro__ if vars(cls).keys() & methods)

        rate, integral = author("at", "rate"), author("cumulative", "integral")
        if rate is Term or not issubclass(integral, rate):
            raise InputError(
                f"{type(self).__name__} needs a rate and its own integral. Define both at and cumulative."
            )

    def at(self, time: Floats) -> Floats:
        """The rate at each time."""
        raise NotImplementedError

    def cumulative(self, time: Floats) -> Floats:
        """The integral of the rate up to each time, from any one fixed time."""
        raise NotImplementedError

    def describe(self, span: Callable[[float], str]) -> str:
        """A sentence for the report. `span` puts a duration into words."""
        return f"The rate of {self.child} includes {self.title}."

    def rate(self, at: Moments, lead: Floats) -> Floats:
        """The rate a lead time after each moment, if no event comes in between."""
        return self.at(at.now + lead)

    def integral(self, at: Moments, lead: Floats) -> Floats:
        """The integral of that rate, from each moment over the lead time."""
        return np.maximum(self.cumulative(at.now + lead) - self.cumulative(at.now), 0.0)

    def compensator(self, at: Moments, lead: Floats) -> Floats:
        """The integral along the log as it went on. Only a term with a memory needs one of its own."""
        return self.integral(at, lead)

    @property
    def memory(self) -> Level | None:
        """What it remembers of the log, if more than the latest event."""
        return None

    @property
    def table(self) -> Table | None:
        """Its form for compiled code. Without one, its methods are called on arrays, which is slower."""
        return None

    def _steps_ahead(self, at: Moments, longest: float) -> Steps | None:
        """For a term with a memory, and moments of one log: its form for compiled code, up to a lead time."""
        return None

    @property
    def mean(self) -> float:
        """The mean rate in the long run, or 0 where it has none."""
        return 0.0

    @property
    def _size(self) -> Any:
        return getattr(self, self.size_field)

    def causes(self) -> Sequence[str | None]:
        """The types that it needs an event of, any one, to have a rate. None stands for no event at all."""
        if isinstance(self._size, Mapping):
            return [kind for kind, rates in self._size.items() if any(rates)]
        return [None] if np.any(self._size) else []

    def time_scales(self) -> tuple[float, float]:
        """About the shortest and the longest time over which the rate changes, or yields an event."""
        wait = 1 / (float(np.max(self._size)) or 1.0)
        return wait, wait

    def _invert(self, at: Moments, areas: Floats, within: float) -> Floats:
        """The lead times at which the integral reaches these areas."""
        low = np.zeros(len(areas))
        for halvings in range(1, BISECTIONS + 1):
            middle = low + within / 2**halvings
            low = np.where(self.integral(at, middle) < areas, middle, low)
        return low + within / 2**BISECTIONS

    def draw(self, rng: np.random.Generator, at: Moments, end: float, copies: float) -> Floats:
        """The times of so many independent copies together, from one moment to the end."""
        within = end - float(at.now[0])
        expected = float(self.integral(at, np.array([within]))[0])
        areas = expected * rng.random(rng.poisson(expected * copies))
        return np.minimum(at.now + self._invert(at, areas, within), end)

    def draw_waits(self, rng: np.random.Generator, at: Moments, within: float) -> Floats:
        """From each moment until the term fires, if no event comes first. Past `within`, any longer wait."""
        areas = rng.exponential(size=len(at.now))
        fires = areas < self.integral(at, np.full(len(areas), within))
        return np.where(fires, self._invert(at, areas, within), np.inf)

    def _with_size(self, size: Any) -> Self:
        return replace(self, **{self.size_field: size})

    def scaled(self, factor: float) -> Self:
        return self._with_size(each_number(lambda rate: rate * factor, self._size))

    def in_unit(self, length: float) -> Self:
        """The same term, in a time unit that is `length` of its own."""
        times = {key: each_number(lambda time: time / length, getattr(self, key)) for key in self.time_fields}
        return replace(self.scaled(length), **times)

    def on_wall_clock(self, timezone: str | None, unit_seconds: float) -> Self:
        """The same term for times that follow another zone's clock, or none."""
        return self

    def given(self, conditions: Conditions) -> Self:
        """The same term, with further gaps, holidays and values of covariates."""
        return self

    def restarted(self) -> Self:
        """The same term, counting from the start of whichever log it is used on."""
        return self if self.origin is None else replace(self, origin=None)  # type: ignore[call-arg]

    def layout(self) -> tuple[Any, ...]:
        """Terms of one kind and one layout, child included, add up to a single term."""
        others = (getattr(self, own.name) for own in fields(self) if own.name != self.size_field)
        hashable = (value if isinstance(value, Hashable) else repr(value) for value in others)
        return type(self), len(self._size) if isinstance(self._size, tuple) else 0, *hashable

    def plus(self, other: Self) -> Self:
        if isinstance(self._size, Mapping):
            both = {kind: np.add(rates, self._size.get(kind, 0.0)) for kind, rates in other._size.items()}
            return self._with_size({**self._size, **both})
        return self._with_size(np.add(self._size, other._size))

    @property
    def running_spread(self) -> float:
        """In space. If 0, the term lies on its child's `Map`; or else so widely round the earlier events."""
        return 0.0

    def sections(self) -> list[Self]:
        """Terms that add up to this one, each of which gets a size of its own beside hidden layers."""
        return [self]

    def pieces(self) -> list[Self]:
        """Terms that add up to this one, each with one free rate."""
        sizes: list[Any] = [self._size]
        if isinstance(self._size, Mapping):
            sizes = [{kind: piece} for kind, rates in self._size.items() for piece in _one_each(rates)]
        elif isinstance(self._size, tuple):
            sizes = _one_each(self._size)
        return [self._with_size(size) for size in sizes]


def _one_each(rates: Sequence[float]) -> list[Floats]:
    return list(np.diag(np.maximum(rates, LEAST_PIECE_SHARE * max(rates)))) if any(rates) else []


def merged(terms: Iterable[Term]) -> list[Term]:
    """The same rates in as few terms as can be."""
    sums: dict[Hashable, Term] = {}
    for term in terms:
        key = term.layout()
        sums[key] = sums[key].plus(term) if key in sums else term
    return list(sums.values())


def summed(terms: Iterable[Term]) -> list[Term]:
    """The rate of all types together, as terms with no child."""
    return merged(replace(term, child="") for term in terms)

"""What the model has learned: its terms, and how many events follow each cause, how soon and how near."""

from collections import Counter

from matplotlib.figure import Figure

from nsplightning.analyses.run import Training
from nsplightning.analyses.section import Section
from nsplightning.events import EventSequence, Splits, volume_of
from nsplightning.reporting.parts import Link, links_of, part_sentences, parts_sentence, plot_parts
from nsplightning.reporting.words import distance, duration, number

MOST_ROWS = 20

HTML = """{% set rates = rates_of(training) %}{% set links = links_of(model, rates) %}
<h2>{% if model.routines and not model.spatial %}Parts and delays{% elif not model.spatial %}Cycles and delays{% elif model.timed %}Delays and distances{% else %}Sizes and distances{% endif %}</h2>
<p>{{ parts_sentence(model) }}</p>
<ul>{% for sentence in part_sentences(model) %}<li>{{ sentence }}</li>{% endfor %}</ul>
{% if model.timed %}{{ picture(figure_of(training, links, dated=dated), "The learned terms and delays") }}{% endif %}
{% if links %}{{ table(link_rows(training, links)) }}
<p class="note">{% if model.timed %}These links carry the most events. They sum up the {{ model.edges | length | counted("edge") }} in <code>model.json</code>{{ ", and count events outside the region too" if model.spatial }}.
{% else %}A Gaussian's spread is the standard deviation of x, and of y, round the cause.
{% if "true_model" in data %}The model that made the data has: {% for edge in data.true_model.edges %}{{ edge.parent }} → {{ edge.child }}, {{ edge.p | number(3) }} points with a spread of {{ edge.spread | distance }}{{ "." if loop.last else "; " }}{% endfor %}{% endif %}
{% endif %}</p>{% endif %}
{% for node in model.top_rate %}{% set rate = rates[node] * area_of(training) %}
{% if model.timed %}<p>{{ "In the region, a" if model.spatial else "A" }} hidden cause “{{ node }}” comes every {{ (1 / rate) | duration }} on average.</p>
{% else %}<p>A region of this size has {{ rate | number(3) }} hidden causes “{{ node }}” on average, those with no points included.</p>{% endif %}
{% endfor %}"""  # noqa: E501


def _windows(splits: Splits) -> list[EventSequence]:
    return [*splits.train, *splits.val, *splits.test]


def rates_of(training: Training) -> dict[str, float]:
    """The steady rate of each hidden node, and the mean rate of each type in the data."""
    splits, model = training.splits, training.model
    counts = Counter(kind for window in _windows(splits) for kind in window.types)
    volume = volume_of(_windows(splits) if splits.timed else splits.train)  # Each split lists every pattern.
    return model.steady_rates() | {kind: counts[kind] / volume for kind in model.observed}


def area_of(training: Training) -> float:
    """The mean area of the regions, or 1 without space."""
    windows = training.splits.train
    return volume_of(windows) / sum(window.duration for window in windows) if training.model.spatial else 1.0


def figure_of(training: Training, links: list[Link], *, dated: bool) -> Figure | None:
    oldest = max(_windows(training.splits), key=lambda window: window.end - window.origin)
    model = training.model.replace(terms=[t.scaled(1 / training.kept_share) for t in training.model.terms])
    return plot_parts(model, links, oldest.origin, oldest.end, training.to_axis, dated=dated)


def link_rows(training: Training, links: list[Link]) -> list[dict[str, str]]:
    model, unit, rows = training.model, training.space_unit, []
    for link in links[:MOST_ROWS]:
        ends = (f"{node} (hidden)" if node in model.hidden else node for node in (link.parent, link.child))
        row = {"Cause → effect": " → ".join(ends)}
        is_thinned = link.parent in model.hidden and link.child in model.observed
        children = link.children / training.kept_share if is_thinned else link.children
        row["Events for each cause" if model.timed else "Points for each cause"] = number(children, 3)
        if model.timed:
            row["Half come within"] = duration(link.quantile(0.5), model.time_unit)
            row["90% come within"] = duration(link.quantile(0.9), model.time_unit)
        if model.spatial:
            row["Half lie within"] = distance(link.reach(0.5), unit)
            row["90% lie within"] = distance(link.reach(0.9), unit)
        if not model.timed:
            row["Spread"] = ", ".join(distance(edge.spread or 0.0, unit) for edge, _ in link.edges)
        rows.append(row)
    return rows


HELPERS = (rates_of, area_of, links_of, figure_of, link_rows, part_sentences, parts_sentence)
SECTION = Section("parts", HTML, helpers={helper.__name__: helper for helper in HELPERS}, model="tested")

"""How the model's parts were chosen, and whether hidden causes help."""

from collections.abc import Mapping
from typing import Any

from nsplightning.analyses.run import Training
from nsplightning.analyses.scores import outcome
from nsplightning.analyses.section import Section
from nsplightning.reporting.parts import layers_of
from nsplightning.reporting.words import counted, listed

# For the options of the search whose names say too little.
OPTIONS = {
    "maps": "a map of the background",
    "excitation": "events that trigger others",
    "magnitudes": "larger events trigger more",
    "crowding": "triggering depends on how crowded a place is",
}
HEADLINE = """<p class="verdict">{{ verdict(training, checks, metrics) }}</p>"""
HTML = """{% set choice = training.choice %}{% if choice.get("tried") %}{% if model.timed %}<h2>How the parts were chosen</h2>
<p>A part is kept if it improves the likelihood of blocks of events that its fit has not seen. Hidden layers must earn their penalty. Figures are in nats an event.</p>
{% else %}<h2>How many hidden layers</h2>
<p>Each candidate learned from three quarters of the training points, and was scored on the others, in nats a point. A deeper one is taken only if it leads the best before it by the margin, which is at least two standard errors. A Student spread is taken if training gives it long tails, unless it lags by as much. A quarter says little of rare causes, or of how a population acts, so those and a first layer may also be taken for their likelihood on all training points.</p>
{% endif %}{% if choice.get("gains") %}<table><tr><th>Part</th><th>Gain</th></tr>
{% for part, gain in choice.gains.items() %}<tr><td>{{ OPTIONS.get(part, part) }}</td><td>{{ "{:+.4f}".format(gain) }}</td></tr>{% endfor %}
</table>{% endif %}
<table><tr><th>Candidate</th><th>Log-likelihood</th><th>{{ "Penalty" if model.timed else "Margin" }}</th></tr>
{% for candidate in choice.tried %}<tr><td>{{ candidate.name }}</td><td>{{ "{:.4f}".format(candidate.log_likelihood) }}</td><td>{{ "{:.4f}".format(candidate.penalty) }}</td></tr>{% endfor %}
</table>{% endif %}"""  # noqa: E501


def training_gain(choice: Mapping[str, Any]) -> float:
    """The penalised log-likelihood of the best candidate with hidden causes, minus that of the first."""
    plain, *hidden = (candidate["log_likelihood"] - candidate["penalty"] for candidate in choice["tried"])
    return max(hidden) - plain


def verdict(training: Training, checks: Mapping[str, Any], metrics: Mapping[str, Any]) -> str:
    """Whether hidden causes help. If the run chose no parts, the Hawkes baseline may be its rival."""
    model, comparison = training.model, checks.get("hidden_causes")
    if model.spatial:
        return _verdict_of_search(training)
    hawkes = metrics.get("filter_minus", {}).get("hawkes")
    differs_only_by_hidden = model.hidden and not model.terms and not model.excitation
    if not comparison and hawkes and differs_only_by_hidden:
        rival = "a Hawkes process, in which events only trigger each other"
        comparison = {"test": hawkes["log_likelihood"], "rival": rival}
    return hidden_sentence(comparison, has_hidden=bool(model.hidden))


def _verdict_of_search(training: Training) -> str:
    """In space no rival is tested, so this tells what was seen when the model was chosen."""
    tried, layers = training.choice.get("tried", []), len(layers_of(training.model))
    if len(tried) < 2 or all(trial["name"].startswith(tried[0]["name"]) for trial in tried):
        return "No other number of hidden layers was tried. For a comparison: --model.hidden_layers=auto."
    if not training.model.timed:
        scores = listed([f"{trial['log_likelihood']:.3f} with {trial['name']}" for trial in tried])
        kept = counted(layers, "hidden layer") if layers else "no hidden causes"
        return (
            f"The model has {kept}. In trials, training points that were held back scored {scores}. "
            "A further layer is taken only if its lead is clear."
        )
    gain, decision = training_gain(training.choice), "keeps them" if layers else "does without them"
    if gain > 0 and not layers:
        decision += ", since they did worse on the latest of those events"
    return (
        f"Hidden causes {'help' if gain > 0 else 'do not help'} to predict the events that the model "
        f"learned from. Against the best model without them, they score {gain:+.3f} nats an event, after a "
        f"penalty for their extra parameters. The model {decision}."
    )


def hidden_sentence(comparison: Mapping[str, Any] | None, *, has_hidden: bool) -> str:
    """Whether hidden causes help, from the model with them minus the model without."""
    if not comparison:
        with_ = "without" if has_hidden else "with"
        return f"Whether hidden causes help was not tested: no model {with_} them was fitted."
    test, earlier = comparison["test"], comparison.get("training")
    result, rival = outcome("log_likelihood", test), comparison.get("rival") or "the best model without them"
    answer = {
        "better": "Hidden causes help to predict the test events.",
        "worse": "Hidden causes make the predictions of the test events worse.",
        "level": "Hidden causes make no clear difference to predicting the test events.",
        "unknown": "The test events are too few to tell whether hidden causes help.",
    }[result]
    if result in ("level", "unknown") and (earlier or 0) > 0:  # as where incidents are rare
        answer = "Hidden causes help on the events that the model learned from, but the test is undecided."
    ends = "" if result == "unknown" else f" (95% interval {_signed(test['low'])} to {_signed(test['high'])})"
    text = f"{answer} Against {rival}, they score {_signed(test['estimate'])} nats a test event{ends}"
    if earlier is None:
        return f"{text}."
    return (
        f"{text}, and {_signed(earlier)} an earlier event, after a penalty for their extra parameters. "
        f"The model {'keeps them' if has_hidden else 'does without them'}."
    )


def _signed(value: float | None) -> str:
    return "-" if value is None else f"{value:+.3f}" if abs(value) >= 0.01 else f"{value:+.4f}"


SECTION = Section("choice", HTML, HEADLINE, {"verdict": verdict, "OPTIONS": OPTIONS}, model="tested")

"""Training a variational posterior for a model that is already known."""

from collections.abc import Iterable

from nsplightning.errors import InputError, require_choice, require_count
from nsplightning.events import EventSequence, as_sequences
from nsplightning.inference.variational.unsp import UNSP
from nsplightning.inference.variational.usap import USAP
from nsplightning.model import DNSP
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.learner import Learner
from nsplightning.training.settings import Learning, Sampling


def fit_variational(
    model: DNSP,
    events: EventSequence | Iterable[EventSequence],
    method: str = "unsp",
    steps: int = 300,
    seed: int = 0,
    *,
    informed: bool = True,
) -> UNSP | USAP:
    """Train a UNSP or a USAP on MCMC samples of the hidden events behind these sequences.

    Args:
        informed: Let it read the model's predictable rates, productivity and region. False gives the paper's.
    """
    require_choice("method", method, ("unsp", "usap"))
    require_count("steps", steps)
    sequences = as_sequences(events)
    if not sequences:
        raise InputError("There are no sequences to learn from. Pass at least one.")
    posterior = (
        UNSP(model, informed=informed) if method == "unsp" else USAP(model, seed=seed, informed=informed)
    )
    learning = Learning(batch_events=Learning.posterior_events, decay_steps=max(steps // 4, 1))
    learner = Learner(
        model, [posterior], BatchSchedule(sequences, learning, seed), learning, Chains(Sampling(), seed)
    )
    learner.run(steps, f"Training {method.upper()}")
    return posterior

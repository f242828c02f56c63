"""Work that is shared among the processes of a distributed run."""

from typing import Any, TypeVar

from torch import distributed

Part = TypeVar("Part")


def place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def gather(part: Part) -> list[Part]:
    """Every rank's part, in the order of the ranks. All ranks must call this together."""
    parts: list[Any] = [part] * place()[1]
    if len(parts) > 1:
        distributed.all_gather_object(parts, part)
    return parts

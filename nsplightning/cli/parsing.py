"""How the LightningCLI reads its command line: a short help, and errors of one line."""

import re
from typing import Any, NoReturn

from lightning.pytorch.cli import LightningArgumentParser

from nsplightning.errors import InputError

FULL_HELP = "--help=all"
EVERYDAY_OPTIONS = {
    "--config NAME": "a packaged experiment or a YAML file; `custom` is for your own events",
    "--data.path PATH": "a file of events, or a folder of them",
    "--data.time_column NAME": "the column of times, if it is not found by itself",
    "--data.type_column NAME": "the column of event types",
    "--data.sequence_column NAME": "the column that tells sequences apart",
    "--model.hidden_layers N": "0, 1, 2 or more, or auto",
    "--model.cycles SWITCH": "true, false or auto; likewise level, trend, renewal, excitation and magnitudes",
    "--trainer.max_epochs N": "the most epochs to train for; a run stops sooner once it gains no more",
    "--curves.budget SECONDS": "each method's time in the test",
    "--run_dir FOLDER": "the run's folder; a run that is there is resumed, or tested",
    "--ckpt_path PATH": "a checkpoint, or `best` or `last`",
    "--seed_everything N": "the seed",
    "--wandb.mode MODE": "auto, online, offline or disabled",
}


class Parser(LightningArgumentParser):
    def error(self, message: str, *args: Any, **kwargs: Any) -> NoReturn:
        if not self.exit_on_error:  # jsonargparse is trying one of several types, and catches its own error.
            super().error(message, *args, **kwargs)
        raise InputError(f"{in_one_line(message)}. See `{self.prog} {FULL_HELP}`.")


def in_one_line(message: str) -> str:
    """For an option of several types, jsonargparse tells how the value fails to be each of them."""
    message = " ".join(message.split()).rstrip(".")
    found = re.search(r"Subtypes: \[(.*?)\] Errors: - (.*) Given value type: .*? Given value: (.*)", message)
    if not found:
        return message
    kinds, reasons, value = found.groups()
    key = re.match(r'Parser key "(\S+)"', message)
    if key and "lightning." not in kinds:
        kinds = re.sub(r"<class '([\w.]+)'>", r"\1", kinds).replace("typing.", "").replace("NoneType", "null")
        return f"--{key[1]}={value} is not valid. It takes: {kinds}"
    reason = re.split(r" - (?:Expected a|Not a valid subclass)", reasons)[0].rstrip(".")  # the class's own
    return f"--{key[1]}: {reason}" if key else reason


def short_help(command: str) -> str:
    options = "\n".join(f"  {flag:<30}{purpose}" for flag, purpose in EVERYDAY_OPTIONS.items())
    return (
        f"usage: nsp {command} [options]\n\n{options}\n\n"
        f"For example: nsp {command} --config custom --data.path=events.csv\n\n"
        f"  {FULL_HELP:<30}every option, with those of Lightning's Trainer\n"
        f"  {'--data.help CustomDataModule':<30}every option for reading your own events\n"
        f"  {'--print_config':<30}the value of every option"
    )


def for_parser(arguments: list[str]) -> list[str]:
    """The arguments in the parser's spelling. Python users and W&B's sweeps write null as None."""
    spelled = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument == FULL_HELP:
            argument = "--help"
        elif argument == "None" and re.fullmatch(r"--(\w+\.[\w.]+|ckpt_path)", before):
            argument = "null"
        spelled.append(re.sub(r"^(--(\w+\.[\w.]+|ckpt_path))=None$", r"\1=null", argument))
    return spelled

"""Running a command's module on the words that follow its name."""

import argparse
from types import ModuleType


def command_name(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2]


def run_cohort_command(module: ModuleType, words: list[str]) -> None:
    from sleepnet.config.launching import run_with_hydra

    sweep = run_with_hydra(command_name(module), module.run, words)
    if sweep is not None and hasattr(module, "after_sweep"):
        module.after_sweep(sweep)


def run_file_command(module: ModuleType, words: list[str], purpose: str = "") -> None:
    parser = argparse.ArgumentParser(
        prog=f"sleepnet {command_name(module)}", description=module.__doc__ or purpose, allow_abbrev=False
    )
    module.add_arguments(parser)
    while "--codes" in words[:-1]:  # argparse would take codes such as -1=?,0=W for a flag
        at = words.index("--codes")
        words = [*words[:at], f"--codes={words[at + 1]}", *words[at + 2 :]]
    module.run(parser.parse_args(words))

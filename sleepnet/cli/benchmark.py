"""Check that a GPU gives the CPU's losses and gradients, and time it. It needs no data, and prints nothing private."""

import argparse
import math
import platform
import warnings
from importlib import metadata

from sleepnet import __version__
from sleepnet.core.errors import InputError
from sleepnet.core.stored_names import built_in_names

_NETWORKS = (*built_in_names("encoder"), *built_in_names("sequence head"))
_ROW = "{:<9}{:<11}{:>11}{:>16}{:>14}{:>11}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    devices = ("auto", "cpu", "cuda", "mps")
    parser.add_argument("--device", choices=devices, default="auto", help="default: the one that training would use")
    parser.add_argument("--network", choices=_NETWORKS, action="append", help="only this one; may be repeated")
    parser.add_argument(
        "--precision",
        choices=("fp32", "bf16", "fp16"),
        action="append",
        help="only this one; may be repeated (default: fp32 and bf16, and fp16 on a GPU)",
    )
    parser.add_argument("--seconds", metavar="S", type=float, default=2.0, help="to time each row for (default: 2)")


def _shown(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def run(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.seconds < math.inf:
        raise InputError(f"--seconds is {arguments.seconds:g}. Give a time such as 2.")
    import torch

    from sleepnet.training.method import Hardware
    from sleepnet.training.neural import benchmark, devices, trainers

    hardware = Hardware(arguments.device)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "torch is reported")  # it would point to this very command
            device = devices.training_device(hardware)
    except InputError as error:
        cause = devices.kernel_failure(arguments.device) or error
        raise InputError(f"--device {arguments.device} cannot be used here ({cause}). Try --device cpu.") from error
    precisions = arguments.precision or ["fp32", "bf16", *(["fp16"] if device.type != "cpu" else [])]
    threads = trainers.threads_each(hardware)
    print(f"sleepnet {__version__}, torch {torch.__version__}, Lightning {metadata.version('lightning')}, ", end="")
    print(f"Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(f"CPU: {torch.backends.cpu.get_cpu_capability()}; ", end="")
    print(f"bf16 on the device: {'native' if devices.has_native_bf16(device) else 'emulated or absent'}")
    if device.type == "cuda":
        print(f"CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}")
    print(f"Training would run on {devices.described(hardware, device, threads)}.\n")
    print(_ROW.format("Network", "Precision", "Loss error", "Gradient error", "With dropout", "Epochs/s", "Result"))
    failed: dict[str, list[str]] = {}
    with trainers.torch_threads(threads):
        for one in benchmark.trials(device, arguments.network or list(_NETWORKS), precisions, arguments.seconds):
            errors = (_shown(error, ".1e") for error in (one.loss_error, one.gradient_error, one.dropout_error))
            result = "ok" if one.passed else f"cannot run ({one.failure})" if one.failure else "DIFFERS"
            print(
                _ROW.format(one.network, one.precision, *errors, _shown(one.epochs_per_second, ",.0f"), result),
                flush=True,
            )
            if not one.passed:
                failed.setdefault(one.precision, []).append(one.network)
    print("\nErrors are relative to the CPU in fp64; with dropout, to the slope of the device's own loss.")
    if not failed:
        print(f"Verdict: PASS. The {device.type} device agrees with the reference in every row.")
        return
    rows = "; ".join(f"{', '.join(names)} in {precision}" for precision, names in failed.items())
    way_out = "trainer.precision=fp32" if "fp32" in precisions and "fp32" not in failed else "trainer.accelerator=cpu"
    print(f"Verdict: FAIL for {rows}. Train with {way_out}, and please send this output to sleepnet's developers.")
    raise SystemExit(1)

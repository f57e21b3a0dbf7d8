"""Check that a GPU gives the CPU's losses and gradients, and time it. It needs no data, and prints nothing private."""

import argparse
import math
import platform
import warnings
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from sleepnet import __version__
from sleepnet.core.errors import InputError
from sleepnet.core.progress import say
from sleepnet.io.outputs import check_output, write_json

_NETWORKS = ("cnn", "compact", "lstm", "bilstm", "robustsleepnet", "multimodal", "heart", "pretrain")
_ROW = "{:<16}{:<11}{:>11}{:>16}{:>14}{:>11}  {}"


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
    parser.add_argument(
        "--out", type=Path, default=Path("sleepnet-benchmark.json"), help="the file to send back (default: %(default)s)"
    )


def _shown(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _is_known(value: object) -> bool:
    return math.isfinite(value) if isinstance(value, float) else value is not None


def run(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.seconds < math.inf:
        raise InputError(f"--seconds is {arguments.seconds:g}. Give a time such as 2.")
    check_output(arguments.out)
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
    machine = {
        "sleepnet": __version__,
        "torch": str(torch.__version__),
        "Lightning": metadata.version("lightning"),
        "Python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "CPU": torch.backends.cpu.get_cpu_capability(),
        "bf16": "native" if devices.has_native_bf16(device) else "emulated or absent",
    }
    if device.type == "cuda":
        machine |= {"CUDA": str(torch.version.cuda), "cuDNN": str(torch.backends.cudnn.version())}
    where, results = devices.described(hardware, device, threads), []
    print(", ".join(map(" ".join, machine.items())) + f"\nTraining would run on {where}.\n")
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
            results.append({key: value for key, value in asdict(one).items() if _is_known(value)} | {"ok": one.passed})
            if not one.passed:
                failed.setdefault(one.precision, []).append(one.network)
    print("\nErrors are relative to the CPU; with dropout, to the slope of the device's own loss.")
    write_json(arguments.out, {"format_version": 1, "machine": machine, "device": where, "trials": results})
    say(f"Wrote {arguments.out}, which holds nothing private. sleepnet's developers would be glad to get it.")
    if not failed:
        print(f"Verdict: PASS. The {device.type} device agrees with the reference in every row.")
        return
    rows = "; ".join(f"{', '.join(names)} in {precision}" for precision, names in failed.items())
    way_out = "trainer.precision=fp32" if "fp32" in precisions and "fp32" not in failed else "trainer.accelerator=cpu"
    print(f"Verdict: FAIL for {rows}. Train with {way_out}.")
    raise SystemExit(1)

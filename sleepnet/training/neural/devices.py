"""Choosing the device and the precision, and how much memory there is."""

from functools import cache
from pathlib import Path

import psutil
import torch
from torch import nn

from sleepnet.core.errors import InputError, warn
from sleepnet.core.plugins import cause_of
from sleepnet.nn.lstm import CPU_HAS_BF16_KERNELS
from sleepnet.training.method import Hardware

_LIGHTNING_NAMES = {"fp32": "32-true", "bf16": "bf16-mixed"}
# (the hierarchy's folder, its limit, its use, and the cache that the kernel would give back), for versions 2 and 1
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


@cache
def kernel_failure(device: str) -> str | None:
    """Say why a device cannot train, if so. torch lists a GPU even when it was built without kernels for it."""
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            convolution, lstm = nn.Conv1d(1, 4, 3).to(device), nn.LSTM(4, 4).to(device)
            total = lstm(convolution(torch.ones(2, 1, 8, device=device)).permute(2, 0, 1))[0].sum()
            total.backward()
        return None if total.isfinite().item() else "a trial gave no finite result"
    except (RuntimeError, AssertionError) as error:  # torch asserts that it was built with CUDA
        return cause_of(error)


def training_device(hardware: Hardware) -> torch.device:
    """Choose CUDA if it works, else the CPU, unless the settings name a device.

    Apple's MPS is used only when named, as torch is reported to give wrong gradients there for layers used here.
    """
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 2**16}
    name: str = {"gpu": "cuda", "auto": "cuda" if present["cuda"] else "cpu"}.get(
        hardware.accelerator, hardware.accelerator
    )
    if present[name] < hardware.devices:
        raise InputError(
            f"The trainer settings ask for {hardware.devices} {name} device(s), and this machine has {present[name]}. "
            "Lower trainer.devices, or set trainer.accelerator=cpu."
        )
    if name != "cpu" and (failure := kernel_failure(name)):
        problem = f"The {name} device cannot run this build of torch ({failure}). Install a torch that supports it"
        if hardware.accelerator != "auto":
            raise InputError(f"{problem}, or set trainer.accelerator=cpu.")
        warn(f"{problem}. Until then, training runs on the CPU.")
        name = "cpu"
    if name == "mps":
        warn("torch is reported to give wrong gradients on MPS. Check yours with: sleepnet benchmark --device mps")
    return torch.device(name)


def all_devices(accelerator: str) -> int:
    """Count the CUDA devices that training could use; 1 for any other kind."""
    return max(1, torch.cuda.device_count()) if accelerator in ("auto", "gpu", "cuda") else 1


def has_native_bf16(device: torch.device) -> bool:
    """Whether the device computes in bf16 without emulating it."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    # Both are needed: oneDNN also emulates bf16, and ONEDNN_MAX_CPU_ISA can forbid it a processor's instructions.
    return device.type == "cpu" and CPU_HAS_BF16_KERNELS and any(getattr(torch.cpu, probe, bool)() for probe in probes)


def training_precision(hardware: Hardware, device: torch.device) -> str:
    """Give the precision under Lightning's name. "auto" takes bf16 only if native, as emulated it is slow."""
    if hardware.precision == "auto":
        return "bf16-mixed" if has_native_bf16(device) else "32-true"
    return _LIGHTNING_NAMES.get(hardware.precision, hardware.precision)


def described(hardware: Hardware, device: torch.device, threads: int) -> str:
    """Describe where training runs, as in "the CPU (4 threads) in fp32"."""
    precision = {"32-true": "fp32", "bf16-mixed": "bf16", "16-mixed": "fp16"}[training_precision(hardware, device)]
    where = f"the CPU ({threads} thread{'s' * (threads > 1)})"
    if device.type != "cpu":
        where = f"CUDA ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "Apple's MPS"
    return f"{where} in {precision}" + (f", in {hardware.devices} processes" if hardware.devices > 1 else "")


def cgroup_headroom(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """Count the bytes left under the tightest limit of a container or a cluster job; infinite without one."""
    try:
        groups = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return float("inf")
    left = [float("inf")]
    for controller, limit, usage, reclaimable in _CGROUP_FILES:
        for own in (Path(path.lstrip("/")) for _, names, path in groups if controller in names.split(",")):
            for folder in (root / controller / part for part in (own, *own.parents)):
                try:
                    counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                    used = int((folder / usage).read_text()) - int(counts.get(reclaimable, 0))
                    left.append(int((folder / limit).read_text()) - used)
                except (OSError, ValueError):  # no such group here, or its limit is "max"
                    continue
    return min(left)


def free_memory(device: torch.device) -> float:
    """Count the bytes that are free on a device."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return min(psutil.virtual_memory().available, cgroup_headroom())

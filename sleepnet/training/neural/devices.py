"""Choosing the device and the precision."""

import torch

from sleepnet.errors import InputError
from sleepnet.training.method import Hardware


def training_device(hardware: Hardware) -> torch.device:
    """CUDA, then Apple's MPS, then the CPU, unless the settings name one."""
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 2**16}
    name: str = hardware.accelerator
    if name == "auto":
        name = next(name for name, count in present.items() if count > (name == "mps" and hardware.devices > 1))
    name = "cuda" if name == "gpu" else name
    if present[name] < hardware.devices:
        raise InputError(
            f"The trainer settings ask for {hardware.devices} {name} device(s), and this machine has {present[name]}. "
            "Lower trainer.devices, or set trainer.accelerator=cpu."
        )
    return torch.device(name)


def uses_bf16(hardware: Hardware, device: torch.device) -> bool:
    """Where bf16 is emulated it is slower than fp32, so "auto" asks for the real thing."""
    if hardware.precision != "auto":
        return hardware.precision == "bf16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, probe, bool)() for probe in probes)

import os
import platform
import subprocess
import sys

import pytest
import torch

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.training.method import Hardware
from sleepnet.training.neural.devices import cgroup_headroom, kernel_failure, training_device
from sleepnet.training.neural.recipe import Phase


def test_auto_passes_over_mps(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert training_device(Hardware()).type == "cpu"


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a GPU that does not work")
def test_a_listed_gpu_that_runs_no_kernel_is_not_trusted(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert kernel_failure("cpu") is None
    with pytest.warns(SleepnetWarning, match="runs on the CPU"):
        assert training_device(Hardware()).type == "cpu"
    with pytest.raises(InputError, match=r"trainer\.accelerator=cpu"):
        training_device(Hardware("cuda"))


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="limits an x86 processor")
def test_auto_is_fp32_where_the_kernels_may_not_use_the_processors_bf16():
    script = (
        "import torch; from sleepnet.training.method import Hardware; from sleepnet.training.neural import devices; "
        "print(devices.training_precision(Hardware(), torch.device('cpu')))"
    )
    limited = os.environ | {"ONEDNN_MAX_CPU_ISA": "AVX2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=limited, text=True).strip() == "32-true"


@pytest.mark.parametrize(
    ("member", "folder", "names"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        ("4:cpu,memory:/job/step", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")),
    ],
)
def test_the_tightest_cgroup_limit_counts_and_its_cache_is_free(tmp_path, member, folder, names):
    (tmp_path / "cgroup").write_text(f"3:pids:/other\n{member}\n")
    for group, limit in {"job/step": "max", "job": "1000", "": "5000"}.items():
        (tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        for name, text in {names[0]: limit, names[1]: "700", "memory.stat": f"anon 1\n{names[2]} 200"}.items():
            (tmp_path / folder / group / name).write_text(text + "\n")
    assert cgroup_headroom(tmp_path, tmp_path / "cgroup") == 500
    assert cgroup_headroom(tmp_path, tmp_path / "absent") == float("inf")


def test_the_schedule_says_when_a_limit_cuts_it():
    assert Phase(1e-3, 64, 5).described(640_000, "epochs") == "5 passes of 10,000 steps of 64 epochs"
    assert "cuts each pass to 20% of the data" in Phase(1e-3, 64, 5, max_steps=10_000).described(640_000, "epochs")

accelerator: auto  # CUDA, then MPS, then the CPU
devices: 1
precision: auto  # bf16 where the hardware has it; or fp32, or bf16
threads: null  # null is this job's share of the cores
resident: null  # keep the cohort on the device; null does so if it fits, false streams it from the store
checkpoint_seconds: 20  # the least time between checkpoints, which fall at the end of a pass

accelerator: auto  # CUDA if it works, else the CPU; or cpu, cuda, mps
devices: 1  # auto takes every GPU
precision: auto  # bf16 where the hardware has it; or fp32, or bf16
threads: null  # null is this job's share of the cores
resident: null  # keep the cohort on the device; null does so if it fits, false streams it from the store
checkpoint_seconds: 20  # the least time between checkpoints, which fall at the end of a pass
# Any other argument of Lightning's Trainer is passed on, such as these.
gradient_clip_val: null
accumulate_grad_batches: null

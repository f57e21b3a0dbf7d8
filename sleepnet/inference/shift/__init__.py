"""How far a recording lies from a model's training recordings, in bandwidth, amplitude, spectrum and stage mix."""

from sleepnet.inference.shift.check import ShiftCheck, stated_low_pass
from sleepnet.inference.shift.profile import training_profile

__all__ = ["ShiftCheck", "stated_low_pass", "training_profile"]

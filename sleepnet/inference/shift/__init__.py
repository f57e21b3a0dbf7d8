"""How far a recording lies from a model's training recordings, in bandwidth, amplitude, spectrum and stage mix."""

from sleepnet.inference.shift.check import ShiftCheck
from sleepnet.inference.shift.profile import training_profile

__all__ = ["ShiftCheck", "training_profile"]

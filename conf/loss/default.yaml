# Cross-entropy that also learns from partial labels, such as an N epoch in the five-class scheme.
_target_: null  # or your own class, such as mylab.FocalLoss

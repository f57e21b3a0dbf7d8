# torch's own, which leaves partly labelled epochs out.
_target_: torch.nn.CrossEntropyLoss
label_smoothing: 0.0
reduction: none  # one value per epoch, so that the recipe's class balance applies

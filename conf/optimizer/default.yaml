# AdamW. The learning rate and the weight decay of each phase come from the recipe.
_target_: null  # or any torch optimizer, such as torch.optim.RAdam

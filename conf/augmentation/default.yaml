# What recipe.augmentation describes.
_target_: null  # or your own class, which maps a batch of (epochs, channels, 3000) to the same shape

"""Training and fine-tuning networks with Lightning."""

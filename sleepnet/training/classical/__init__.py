"""Training and fine-tuning models on hand-made features."""

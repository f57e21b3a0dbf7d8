"""Train, personalise and deploy sleep-staging models. A research tool, not a medical device."""

__version__ = "0.1.0"

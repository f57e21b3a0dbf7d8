"""What every report says of where a model's knowledge came from."""

YASA_CREDIT = (
    "The pretrained classifier is YASA's (Vallat and Walker, eLife 2021; BSD 3-Clause licence). "
    "It has seen no infants and no intensive care."
)


def simulated_share_text(share: float) -> str:
    return f"Simulated nights were mixed into this model's training, and made up {max(share, 0.01):.0%} of it."

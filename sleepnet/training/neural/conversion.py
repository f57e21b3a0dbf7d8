"""From modules that a user's own Trainer has trained to a model like any other."""

from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.data.derivations import one_per_lead
from sleepnet.inference.model import Model
from sleepnet.nn.network import Network, is_causal
from sleepnet.training.fold_model import as_model
from sleepnet.training.method import Fold
from sleepnet.training.neural import checks
from sleepnet.training.neural.assembly import assembled
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.data_module import SleepDataModule
from sleepnet.training.neural.method import NetworkMethod
from sleepnet.training.neural.modules import EncoderModule, SequenceModule
from sleepnet.training.neural.recipe import Phase, Recipe

_COMPONENTS, _USUAL_WINDOW = 50, 32


def _network(encoder: EncoderModule, heads: tuple[SequenceModule, ...]) -> Network:
    """Join copies of the trained parts. Without a causal head, the LSTM is one that adds nothing to the CNN."""
    parts: list[Any] = [deepcopy(head.network).cpu() for head in heads]
    if len({is_causal(part) for part in parts}) < len(parts):
        raise InputError("A model takes at most one 'lstm' head and one other head. Make a model for each.")
    if any((part.settings["width"], part.settings["classes"]) != (encoder.width, encoder.classes) for part in parts):
        raise InputError("A head was built for another encoder. Build it with SequenceModule.after(encoder).")
    if len(units := {part.settings["units"] for part in parts} or {1}) > 1:
        raise InputError("The two heads have different units. Build both with the same number.")
    network = Network(deepcopy(encoder.network), encoder.network.settings["channels"], units.pop(), encoder.classes)
    network.sequence.start_from(network.cnn.linear, afresh=True)
    for part in parts:
        setattr(network, "sequence" if is_causal(part) else "offline", part)
    return network.cpu().eval()


def _recipe(data: SleepDataModule, encoder: EncoderModule, head: SequenceModule | None, network: Network) -> Recipe:
    """Describe the modules' training as a recipe, which staging and fine-tuning read."""
    cnn, lstm = (
        Phase(module.learning_rate, data.batch_size, max(1, module.current_epoch), data.balance)
        for module in (encoder, head or encoder)
    )
    return Recipe(
        "own_trainer",
        cnn,
        lstm,
        data.augmentation if isinstance(data.augmentation, Augmentation) else Augmentation(),
        sequence_length=(head and head.window) or _USUAL_WINDOW,
        lstm_units=network.sequence.lstm.hidden_size,
        lstm_residual=all(bool(values.any()) for name, values in network.named_buffers() if "cnn_weight" in name),
        carry_state=True,
        scale_amplitude=data.scale_amplitude,
        first_layer_l2=encoder.first_layer_l2,
    )


def to_model(data: SleepDataModule, encoder: EncoderModule, *heads: SequenceModule) -> Model:
    """Export trained modules, and fit their HMMs and calibration, as ``sleepnet train`` does after training.

    Parameters
    ----------
    data : SleepDataModule
        What the modules were trained on. Its validation subjects calibrate the model.
    encoder : EncoderModule
    *heads : SequenceModule
        None, or an ``"lstm"``, or a head that sees later epochs, or one of each. Live staging uses the
        ``"lstm"`` or, without one, the encoder's own classifier.

    Returns
    -------
    Model
        It stages, saves and fine-tunes like any other. The modules stay as they are.

    Examples
    --------
    >>> from sleepnet.neural import EncoderModule, SleepDataModule
    >>> data = SleepDataModule("cohort")
    >>> to_model(data, EncoderModule("compact", data.channels, data.classes)).variants
    ('cnn_hmm', 'cnn', 'hmm_s', 'hmm_f')
    """
    groups, network = data.encoded(encoder), _network(encoder, heads)
    main = min(heads, key=lambda head: is_causal(head.network), default=None)
    recipe = _recipe(data, encoder, main, network)
    checks.check_encoder(network.cnn)
    if network.offline is not None:
        checks.check_head(network.offline, recipe.sequence_length)
    names = {key: network.cnn.settings[key] for key in ("encoder", "encoder_args")}
    names |= {key: main.hparams[key] for key in ("sequence", "sequence_args")} if main else {}
    method = NetworkMethod(components=_COMPONENTS, recipe=recipe, **names)
    fold = Fold(data.train_nights, data.validation_nights, data.scheme, data.seed, Path())
    causal = "lstm" if any(is_causal(head.network) for head in heads) else "cnn"
    settings = {"name": method.encoder, "kind": method.kind, **asdict(method)}
    by_lead = replace(fold, train=one_per_lead(fold.train), validation=one_per_lead(fold.validation))
    return as_model(assembled(network, groups, by_lead, recipe, _COMPONENTS, causal), fold, data.dataset, settings)

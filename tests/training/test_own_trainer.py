"""The Lightning classes under a user's own Trainer, with stock callbacks and loggers."""

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import sleepnet
from sleepnet.neural import Augmentation, EncoderModule, SequenceModule, SleepDataModule, to_model

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning", "ignore:::lightning")


def trainer(**arguments):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(accelerator="cpu", **(quiet | arguments))


class FirstBatches(lightning.Callback):
    def __init__(self):
        self.sums = []

    def on_train_batch_start(self, trainer, module, batch, index):
        if index == 0:
            self.sums.append(float(batch.inputs.sum()))


@pytest.fixture(scope="module")
def data(adults):
    return SleepDataModule(adults, batch_size=32, steps=10, augmentation=Augmentation(shift_seconds=5))


@pytest.fixture(scope="module")
def trained(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    lightning.seed_everything(0, verbose=False)
    encoder = EncoderModule("compact", data.channels, data.classes, learning_rate=3e-3)
    stop = EarlyStopping("validation/loss", min_delta=100, patience=4)
    best, first = ModelCheckpoint(folder, monitor="validation/kappa", mode="max"), FirstBatches()
    trainer(max_epochs=50, callbacks=[stop, best, first], logger=CSVLogger(folder), enable_checkpointing=True).fit(
        encoder, data
    )
    return folder, best, first


def test_stock_callbacks_and_loggers_work_and_each_pass_is_new(trained, data):
    folder, best, first = trained
    assert len(first.sums) == len(set(first.sums)) == 5
    table = pd.read_csv(next(folder.rglob("metrics.csv")))
    assert table["train/loss"].count() == 5
    assert table["validation/kappa"].max() == pytest.approx(float(best.best_model_score))
    loaded = EncoderModule.load_from_checkpoint(best.best_model_path, weights_only=True)
    (scores,) = trainer().validate(loaded, data, verbose=False)
    assert scores["validation/kappa"] == pytest.approx(float(best.best_model_score))
    (tested,) = trainer().test(loaded, data.val_dataloader(), verbose=False)
    given = torch.cat(trainer().predict(loaded, data.val_dataloader())).argmax(dim=1).numpy()
    accuracy = np.mean(given == data.validation_nights[0].labels(data.scheme))
    assert tested["test/accuracy"] == pytest.approx(accuracy) == scores["validation/accuracy"]
    with pytest.raises(sleepnet.InputError, match="has 3 classes, and the data 5"):
        trainer().validate(EncoderModule("compact", classes=3), data, verbose=False)


def test_the_modules_become_a_model_that_agrees_with_torch(trained, data, adults, tmp_path):
    encoder = EncoderModule.load_from_checkpoint(trained[1].best_model_path)
    assert to_model(data, encoder).variants == ("cnn_hmm", "cnn", "hmm_s", "hmm_f")
    head = SequenceModule.after(encoder, "bilstm", units=8, one_cycle=True, learning_rate=1e-2)
    fitting = trainer(max_epochs=1)
    fitting.fit(head, data.sequences(encoder, length=120, steps=3, batch_size=2))
    fitting.save_checkpoint(tmp_path / "head.ckpt")
    to_model(data, encoder, SequenceModule.load_from_checkpoint(tmp_path / "head.ckpt")).save(tmp_path / "m.sleepnet")

    model = sleepnet.load_model(tmp_path / "m.sleepnet")
    assert (model.variants[0], model.fitted.variant_name(None, causal=True)) == ("bilstm_hmm", "cnn_hmm")
    (night,), stager = data.validation_nights, model.fitted.stager
    assert night.epochs.usable.all() and len(night.epochs) == 120  # one window
    logits = head.eval()(torch.from_numpy(data.encoded(encoder)[1].features).float()[:, None])[:, 0].detach()
    expected = (logits / stager.temperatures["bilstm"]).softmax(dim=1)
    np.testing.assert_allclose(model.stage(night.entry.recording, variant="bilstm").probabilities, expected, atol=5e-3)
    assert sleepnet.finetune(model, adults / "adult_01.edf", method="no_labels").variants == model.variants


def test_two_leads_and_no_validation_subjects_train(adults):
    data = SleepDataModule(adults, "two", validation=0, batch_size=4, steps=2, eeg=["F3-C3", "C3-A2"])
    assert len(data.train_examples.each()) > 1100  # five hours, twice
    fitting = trainer(max_epochs=1)
    encoder = EncoderModule("compact", 1, 2, loss=torch.nn.CrossEntropyLoss(), optimizer=torch.optim.SGD)
    fitting.fit(encoder, data)
    assert to_model(data, encoder).classes == ("W", "SLEEP")
    assert data.validation_subjects == () and set(fitting.callback_metrics) == {"train/loss"}


def test_a_runs_checkpoint_loads_as_a_module(trained_run, model):
    loaded = EncoderModule.load_from_checkpoint(trained_run / "fold_0/checkpoints/cnn.ckpt")
    np.testing.assert_array_equal(loaded.network.linear.bias.detach(), model.fitted.stager.weights["cnn.head.1.bias"])


def test_a_checkpoint_cannot_cause_an_import():
    with pytest.raises(sleepnet.InputError, match="is not loaded"):
        EncoderModule("this.Encoder")
    with pytest.raises(sleepnet.InputError, match="is not loaded"):
        EncoderModule("builtins.print")

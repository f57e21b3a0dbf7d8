"""The monitor's model file, which a newly fine-tuned model may replace while the monitor runs."""

from pathlib import Path

from sleepnet.errors import InputError, warn
from sleepnet.inference.model import Model
from sleepnet.inference.model_file import load_model
from sleepnet.io.guard import file_digest


class ModelWatch:
    def __init__(self, path: Path, variant: str | None) -> None:
        self._path, self._variant = path, variant
        self._loaded = self._last_seen = self._state()
        model = load_model(path)
        model.fitted.variant(variant)
        self.accept(model)

    def _state(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:  # such as the word pretrained
            return None
        return status.st_size, status.st_mtime_ns

    def accept(self, model: Model) -> None:
        self.model = model
        digest = file_digest(self._path).decode()[:16] if self._path.is_file() else self._path.name
        tuned = ", fine-tuned" * bool(model.finetuning)
        name = f"{model.method['name']} ({model.fitted.variant_name(self._variant, causal=True)}{tuned})"
        self.identity = {"name": name, "digest": digest}  # no file name: it may hold the patient's

    def newer(self) -> Model | None:
        """The model that has taken the file's place, once it is written whole and if it gives the same classes."""
        before, self._last_seen = self._last_seen, self._state()
        if self._last_seen in (None, self._loaded) or self._last_seen != before:
            return None
        self._loaded = self._last_seen
        try:
            model = load_model(self._path)
            model.fitted.variant(self._variant)
            if model.classes != self.model.classes:
                raise InputError(f"It has other classes ({', '.join(model.classes)}), and so needs another --out.")
        except InputError as error:
            warn(f"The new {self._path} cannot take over, so the earlier model goes on. {error}")
            return None
        return model

"""What `sleepnet export` and `sleepnet.export` share: checking their arguments, and opening the model."""

from pathlib import Path
from typing import Literal

from sleepnet.core.errors import InputError
from sleepnet.inference.model import MODEL_FILE, Model, load_model, run_model
from sleepnet.inference.published import model_name
from sleepnet.io.outputs import check_output


def model_to_export(
    source: str | Path | Model,
    out: Path,
    fold: int | Literal["all"] | None = None,
    form: str | None = None,
    rate: float | None = None,
    variant: str | None = None,
) -> tuple[Model, int | None]:
    """Open a run's model or a model file, after refusing options that do not go together.

    Returns
    -------
    Model
    int or None
        The sampling rate in Hz, if a standalone ONNX file is wanted.
    """
    named_onnx = out.suffix.lower() == ".onnx"
    if form not in (None, "sleepnet", "onnx"):
        raise InputError(f"There is no format '{form}'. Choose sleepnet or onnx.")
    if form == "onnx" and not named_onnx:
        raise InputError(f"{out} will be an ONNX file. End its name in .onnx.")
    standalone = named_onnx and form != "sleepnet"
    if standalone and (rate is None or not float(rate).is_integer()):
        raise InputError("An ONNX file is made for one sampling rate. Give it as a whole number, such as --rate 256.")
    if not standalone and (rate is not None or variant is not None):
        raise InputError(
            "--rate and --variant are for --format onnx. A model file takes any rate, and has every variant."
        )
    hertz = None if rate is None else int(rate)
    path = None if isinstance(source, Model) else Path(source).expanduser()
    is_model = path is None or path.is_file() or path.suffix == ".sleepnet" or (model_name(path) and not path.exists())
    if path and not is_model:
        check_output(out, path.glob(f"fold_*/{MODEL_FILE}"))
        return run_model(path, fold), hertz
    if fold is not None:
        raise InputError(f"{source} is one model, and has no folds. Leave out --fold, or give the run's folder.")
    check_output(out, [path])
    return source if isinstance(source, Model) else load_model(source), hertz

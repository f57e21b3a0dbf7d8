"""Stand-ins for the published weights, so that most tests need no download."""

import numpy as np
import pytest

from sleepnet.core.stages import SCHEMES
from sleepnet.inference.model_file import save_model
from sleepnet.inference.published import as_published, downloaded_file
from sleepnet.stagers.robustsleepnet.stager import RobustSleepNetStager
from sleepnet.stagers.usleep import GRAPHS, USleepStager

# Of U-Sleep's contract. The logits follow the roughness of the EEG, with a little of the window's, and of the EOG's.
_GRAPH = """
<ir_version: 8, opset_import: ["" : 17]>
stand_in (float[batch, {epochs}, 3840, {channels}] input) => (float[batch, {epochs}, 5] output)
<int64[1] zero = {{0}}, int64[1] one = {{1}}, int64[1] two = {{2}}, int64[1] last = {{-1}}, int64[1] end = {{3840}},
 float[{channels}, 5] slopes = {{{slopes}}}, float[5] bias = {{{bias}}}, float tenth = {{0.1}}>
{{
    later = Slice(input, one, end, two)
    earlier = Slice(input, zero, last, two)
    steps = Sub(later, earlier)
    change = ReduceL1<axes = [2], keepdims = 0>(steps)
    size = ReduceL1<axes = [2], keepdims = 0>(input)
    roughness = Div(change, size)
    around = ReduceMean<axes = [1]>(roughness)
    context = Mul(around, tenth)
    both = Add(roughness, context)
    scores = MatMul(both, slopes)
    logits = Add(scores, bias)
    output = Softmax<axis = 2>(logits)
}}
"""


@pytest.fixture(scope="session")
def usleep_graphs():
    """Make the two files of a small model that tells wake from deep sleep."""
    import onnx.parser

    def made(epochs=35, order=(0, 1, 2, 3, 4)):
        slopes, bias = (
            np.array([[20.0, 0, 0, -20, 0], [1, 0, 0, 0, 1]])[:, order],
            np.array([-7.0, -3, 0, 3, -3])[[order]],
        )
        texts = (
            _GRAPH.format(epochs=epochs, channels=count, slopes=_listed(slopes[:count]), bias=_listed(bias))
            for count in (1, 2)
        )
        return {
            name: onnx.parser.parse_model(text).SerializeToString() for name, text in zip(GRAPHS, texts, strict=True)
        }

    return made


def _listed(array):
    return ", ".join(map(str, array.ravel()))


@pytest.fixture(scope="module")
def stand_ins(usleep_graphs, tmp_path_factory):
    """A cache in which robustsleepnet is two untrained networks, and usleep the small graphs."""
    import torch

    from sleepnet.nn.robustsleepnet import RobustSleepNet

    torch.manual_seed(0)
    networks = {cohort: RobustSleepNet().arrays() for cohort in ("sleep_edf", "shhs")}
    for weights in networks.values():
        weights["classifier.weight"] *= 50  # so that the probabilities follow the signal
    stagers = RobustSleepNetStager(SCHEMES["five"], networks, b"MIT"), USleepStager(SCHEMES["five"], usleep_graphs())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLEEPNET_CACHE", str(tmp_path_factory.mktemp("stand_ins")))
        for stager in stagers:
            save_model(as_published(stager.kind, stager.fitted()), downloaded_file(stager.kind))
        yield

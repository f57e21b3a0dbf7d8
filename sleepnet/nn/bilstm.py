"""The sequence head that also sees later epochs."""

from sleepnet.nn.lstm import Lstm


class BiLstm(Lstm):
    """Two bidirectional LSTM layers beside a shortcut, with ``units`` in each direction.

    It follows DeepSleepNet (Supratak et al. 2017). Unlike it, the cells have no peepholes and no state passes
    between sequences: a recording is staged in overlapping windows, which keeps the memory flat.
    """

    bidirectional = True

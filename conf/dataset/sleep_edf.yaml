# Sleep-EDF Expanded. Without a root, MNE downloads it: 20 subjects, or all with subjects=78.
defaults:
  - psg
  - _self_

name: sleep_edf
eeg: Fpz-Cz
band: null
wake_minutes: 30
study: null  # cassette, telemetry or both; null is the cassette study, unless the root holds only the other

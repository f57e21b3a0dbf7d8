# A folder of scored recordings, with or without a manifest.csv. The other datasets build on this one.
name: psg
root: null
eeg: F3-C3  # or several to train on, such as [C3-A2,C4-A1], or all
unit: null  # what a stored value of 1 stands for, where the files give no unit or a wrong one: uV, mV, 100uV
eog: false
emg: false
ecg: null  # a channel's name, where it is not recognised
ptt: null
band: [0.5, 48]  # the EEG's pass band in Hz; null filters no channel
clean: true  # remove the heartbeat and the steady lines of machines from the EEG
heart_bands: [0.003, 0.04, 0.15, 0.4]  # edges of VLF, LF and HF in Hz
cleaner_side: false  # where the derivation and its mirror both exist, take the one with fewer artefacts
codes: null  # what numbers in a scoring mean, such as "0=W,1=N1,2=N2,3=N3,4=REM"
column: null  # the stage column, where a table has several
epoch_seconds: null  # how long a row lasts in a bare list of stages, if not 30 s
times: null  # start or end: which edge of a stage a table's times give, where its header does not say
pauses: null  # recorded or skipped: whether recordings hold the pauses in their event logs, where the lengths do not show it
subjects: null  # only the first so many
age_group: null  # only this group, such as "1-3 years", or several: [9-13 years,13-18 years]
exclude: []  # subjects to leave out
drop_artefacts: false  # neither learn from nor score the epochs that are flagged as artefacts
name_by_subject: false  # name every output file and key by the manifest's subject, never by the recording's file
wake_minutes: null  # keep only this much on each side of sleep
skip_unreadable: false
store: null  # the epoch store; null is the user's cache folder

# @package _global_
# How many principal components hmm_f gets. The study's Table 17 is not quoted: at 50 components it
# gives an accuracy of 80.6%, where its Table 3 gives 67.7% for the same cohort.
defaults:
  - override /dataset: psg
  - override /scheme: three
  - override /model: cnn_lstm
  - override /recipe: thesis

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.components: 10,30,50,100,200,500

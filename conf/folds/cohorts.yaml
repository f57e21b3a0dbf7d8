# Leave one cohort out at a time: those of dataset=several, or of a manifest's column `cohort`.
kind: cohorts
k: 5
validation: 0.15
test: []  # only these cohorts are left out; by default each in turn

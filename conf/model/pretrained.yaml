# YASA's published classifier. It learns nothing from the cohort: this measures it, and its fine-tuning, on one.
name: pretrained
kind: pretrained

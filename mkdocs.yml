site_name: sleepnet
site_description: Sleep staging for research on children in intensive care
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false  # nothing is fetched
  features: [navigation.sections, navigation.footer, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            filters:  # what is public only by inheritance is no promise
              - "!^_"
              - "!^(as_json|from_json|candidates|grid_offset|with_findings|encoder|members|traits|weights)$"
              - "!^(check_gives_stages|for_cohort|was_trained_on|with_members)$"
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
nav:
  - index.md
  - Start:
      - install.md
      - models.md
      - staging.md
      - findings.md
  - Do a study:
      - walkthrough.md
      - study.md
      - review.md
      - finetuning.md
      - statistics.md
      - ward.md
      - explain.md
  - Train:
      - your-data.md
      - training.md
      - results.md
      - pretraining.md
      - signals.md
      - classical-models.md
      - extending.md
  - Deploy:
      - monitor.md
      - deploy.md
      - sharing.md
  - Other analyses:
      - aeeg.md
      - clusters.md
      - anomalies.md
  - Reference:
      - accuracy.md
      - performance.md
      - recordings.md
      - scorings.md
      - signal-quality.md
      - features.md
      - methods.md
      - simulator.md
      - formats.md
      - python.md
      - api.md
      - architecture.md
      - glossary.md

site_name: cc_survival
theme: readthedocs
nav:
  - index.md
  - choosing.md
  - Fitters:
      - cox.md
      - kaplan-meier.md
      - interval-censoring.md
      - accelerated-hazards.md
  - Guides:
      - reliability.md
      - bands.md
      - whole-cohort.md
      - scikit-learn.md
      - planning.md
      - data.md
      - from-lifelines.md
      - from-r.md
  - Reference:
      - api.md
      - validation.md
      - reliability-settings.md
      - performance.md
      - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_toc_entry: false
            show_source: false

site_name: udejax
theme: readthedocs
strict: true
hooks: [scripts/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, udejax]

nav:
  - Home: index.md
  - Guides:
      - getting-started.md
      - costly.md
      - fitting.md
      - optima.md
      - pareto.md
      - programs.md
      - scipy.md
      - optuna.md
      - optax.md
      - gpu.md
      - sweeps.md
      - reports.md
  - Reference:
      - reference.md
      - api.md
      - convergence.md
      - algorithms.md
      - formats.md
      - architecture.md
      - CHANGELOG.md
      - CONTRIBUTING.md
  - Evidence:
      - reproduction.md
      - auto.md
      - ushade-max.md
      - baselines.md
      - performance.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions: [pymdownx.superfences]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              # A door passes its `**options` on, and one entry may describe several arguments.
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            extensions: ["scripts/site_hooks.py:Docstrings"]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

site_name: rsto_torch
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Using it:
      - optimizers.md
      - manifolds.md
      - models.md
      - recipes.md
      - networks.md
      - solving.md
      - auto.md
      - proximal.md
      - training.md
      - kernels.md
      - checkpoints.md
      - distributed.md
      - monitoring.md
      - geoopt.md
      - performance.md
      - limits.md
  - The papers:
      - methods.md
      - problems.md
      - experiments.md
  - Inside:
      - architecture.md
      - extending.md
      - api.md
      - contributing.md
      - changelog.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_options: {warn_unknown_params: false}

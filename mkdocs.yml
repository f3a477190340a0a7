site_name: cqt
site_description: Infinite quasi-Toeplitz matrices, and queues without bounds
hooks: [docs/hooks.py]
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - Infinite matrices: tutorials/matrices.md
      - Queues: tutorials/queues.md
  - Recipes:
      - Matrices:
          - recipes/matrices.md
          - recipes/functions.md
          - recipes/equations.md
          - recipes/spectra.md
          - recipes/two_sided.md
          - recipes/toeplitz.md
          - recipes/toolbox.md
      - Queues:
          - recipes/models.md
          - recipes/stations.md
          - recipes/classes.md
          - recipes/figures.md
          - recipes/latency.md
          - recipes/days.md
          - recipes/control.md
          - recipes/chains.md
      - recipes/pictures.md
  - Methods:
      - methods/arithmetic.md
      - methods/functions.md
      - methods/spectra.md
      - methods/toeplitz.md
      - methods/models.md
      - methods/networks.md
      - methods/projection.md
  - Reference:
      - reference.md
      - limits.md
      - glossary.md
      - performance.md
      - campaigns.md
      - architecture.md
  - API:
      - api/cqt.md
      - api/cqt.markov.md
      - api/cqt.structured.md
      - api/cqt.gallery.md
      - api/cqt.plot.md

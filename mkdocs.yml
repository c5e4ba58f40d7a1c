site_name: torchsfp
site_description: Sparse recovery and split feasibility in PyTorch
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, examples, torchsfp]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:Template"]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # tests/test_docstrings.py checks them
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            line_length: 100
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - A first recovery: examples/first_recovery.md
      - From a solver to a network: examples/solver_to_network.md
      - A layer of your own: examples/own_layer.md
      - A solver inside a model: examples/solver_in_a_model.md
      - Convolutional coding: examples/convolutional_coding.md
      - An MRI network: examples/mri_network.md
      - A CT scan from its file: examples/ct_scan.md
      - A plan and a dose predictor: examples/dose_planning.md
  - Guides:
      - Notation: notation.md
      - Methods: methods.md
      - Devices: devices.md
      - Learned networks: learning.md
      - Convolutions and equilibria: convolution.md
      - In your own model: deploying.md
      - Imaging: imaging.md
      - Radiotherapy: radiotherapy.md
      - Other libraries: interop.md
      - Command line and files: files.md
  - Reference:
      - Overview: reference/index.md
      - Problems and solving: reference/solving.md
      - Operators: reference/operators.md
      - Penalties: reference/penalties.md
      - Sets: reference/sets.md
      - Layers and schedules: reference/layers.md
      - Networks: reference/networks.md
      - Training and saving: reference/training.md
      - Imaging: reference/imaging.md
      - Radiotherapy: reference/radiotherapy.md
      - Other libraries: reference/interop.md
  - About:
      - The papers: papers.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - Contributing: contributing.md

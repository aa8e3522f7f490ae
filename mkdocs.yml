site_name: torch_csep
# For Zensical. docs/build.py gathers the pages.
docs_dir: build/docs
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - how-it-works.md
  - Tutorials:
      - tutorials/recover.md
      - tutorials/images.md
      - tutorials/train.md
      - tutorials/pyro.md
  - Help:
      - install.md
      - gpu.md
      - choosing.md
      - troubleshooting.md
      - glossary.md
  - Guides:
      - priors.md
      - measurements.md
      - operators.md
      - images.md
      - dictionaries.md
      - tables.md
      - training.md
      - pyro.md
      - monitoring.md
  - Reference:
      - api.md
      - reference.md
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - changelog.md

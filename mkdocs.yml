site_name: torch_csep
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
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
  - Tutorials:
      - tutorials/recover.md
      - tutorials/train.md
      - tutorials/pyro.md
  - Help:
      - choosing.md
      - troubleshooting.md
      - glossary.md
  - Guides:
      - priors.md
      - measurements.md
      - operators.md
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

site_name: acs-spark
site_dir: out/site
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false  # the pages then fetch nothing
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}  # some entries name several
nav:
  - Contents: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Choosing: choosing.md
      - lakehouse.md
      - repeated-rows.md
      - covariates.md
      - markers.md
      - survival.md
      - sites.md
      - A cluster: cluster.md
  - Reference:
      - inputs.md
      - Usage: usage.md
      - notices.md
      - api.md
      - Measures: measures.md
      - p-values.md
      - performance.md
      - paper.md
      - architecture.md

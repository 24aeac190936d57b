# `make docs` builds the manual into build/site. docs/hooks.py adds the home page and the Python API.
site_name: daskketch
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open as files
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the default fonts are fetched from the web
  features: [content.code.copy, navigation.footer, navigation.tabs]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/live_docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - migrating.md
      - panels.md
      - event-study.md
      - glm.md
      - instruments.md
      - results.md
      - nightly.md
      - sizing.md
      - reading-less.md
      - deploy.md
  - Explanations:
      - inference.md
      - coverage.md
      - moments.md
      - methods.md
      - absorbing.md
      - papers.md
      - performance.md
      - faults.md
      - architecture.md
  - Reference:
      - reference.md
      - cli.md
      - formulas.md
      - data.md
      - parquet.md
      - csv.md
      - tables.md
      - saving.md

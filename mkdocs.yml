site_name: canopywatch
theme:
  name: readthedocs
  highlightjs: false
extra_css: [manual.css]
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/commands.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            members_order: source
            show_labels: false
nav:
  - index.md
  - tutorial.md
  - Guides:
      - job.md
      - sources.md
      - cubes.md
      - week.md
      - reruns.md
      - explore.md
      - assessment.md
      - detectors.md
      - extending.md
      - compare.md
      - season.md
      - deploy.md
  - Method:
      - method.md
      - accuracy.md
      - performance.md
  - Reference:
      - outputs.md
      - reference.md
  - For maintainers:
      - architecture.md
      - simulator.md

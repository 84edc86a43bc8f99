site_name: femctrl
theme:
  name: material
  font: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials: [tutorial.md, tutorial-forms.md, tutorial-part.md]
  - How-to guides:
      - gallery.md
      - meshes.md
      - plugin.md
      - terms.md
      - waves.md
      - controllers.md
      - events.md
      - behaviour.md
      - design.md
      - studies.md
      - python.md
  - Reference: [plants.md, cases.md, output.md, reference.md]
  - Background: [theorem.md, paper.md, method.md, performance.md, development.md]

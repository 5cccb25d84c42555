site_name: difftune-mpc
site_dir: target/site
use_directory_urls: false
strict: true
exclude_docs: tools/
hooks: [docs/tools/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false
            docstring_style: null
            filters: ["!^_", "^__new__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - The road:
      - own-model.md
      - logs.md
      - fit.md
      - sensing.md
      - real-plants.md
      - stability.md
      - robot.md
      - c.md
  - When you need it:
      - symptoms.md
      - hardware.md
      - own-simulator.md
      - modelling.md
      - acados.md
  - Reference:
      - reference.md
      - api.md
      - rules.md
      - log-formats.md
      - file-formats.md
      - limits.md
  - Background:
      - method.md
      - measured.md
      - results.md
      - performance.md
      - architecture.md
      - CONTRIBUTING.md

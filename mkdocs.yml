site_name: dmpc_koopman
site_description: Economic model predictive control from plant logs
use_directory_urls: false  # so that the site also opens from a folder, without a server

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN; Pygments colours the code during the build
  navigation_depth: 3
extra_css: [mkdocs/style.css]

hooks: [docs/mkdocs/hook.py]
exclude_docs: |
  /mkdocs/*.py
  __pycache__/
watch: [README.md, dmpc_koopman, examples, templates]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: "#"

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
  - Start:
      - Getting started: getting-started.md
      - Tutorial: tutorial.md
  - Guides:
      - How far each effect is known: effects.md
      - How a saving is judged: verdict.md
      - Going live: live.md
      - The do-mpc templates: templates.md
      - QPMPC for do-mpc users: do-mpc.md
      - Export and import: export.md
      - The controller as C: embedded.md
  - Reference:
      - Command line: cli.md
      - Study file: study.md
      - Bills: bills.md
      - Log formats: logs.md
      - Live controller: live-reference.md
      - Python: python.md
  - Background:
      - Control method: method.md
      - Models: models.md
      - Built-in plants: plants.md
      - Results: results.md
      - Architecture: architecture.md
  - Examples:
      - Laboratory pasteuriser: examples/pasteuriser/README.md
      - Wastewater aeration: examples/bsm1/README.md
      - Home battery: examples/battery/README.md
      - A connection in Python: examples/tclab/README.md
      - A controller in C: examples/embedded/README.md

# The site works from a disk, without a network: it loads no fonts or scripts from elsewhere.
site_name: tsgs
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: /*.py
hooks: [docs/site_pages.py]
theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.indexes]
extra:
  generator: false
  polyfills: [iframe-worker.js]  # ours; without it the offline plugin links to one on the web
extra_css: [site.css]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}  # finds the formulas, which site_pages.py typesets
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/site_pages.py:PlainChoices"]
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            heading_level: 1
            inherited_members: true
            filters: ["!^_"]
validation:
  nav: {omitted_files: warn}
  links: {anchors: warn}
not_in_nav: /results/
nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - Cleaning a messy table: messy-table.md
      - terms.md
  - Your own data:
      - fitting.md
      - choosing.md
      - from-r.md
  - Simulation studies:
      - studies.md
      - reports.md
      - referee.md
      - extending.md
      - searching.md
      - real-tables.md
      - clusters.md
      - configs.md
      - results.md
  - Methods and evidence:
      - methods.md
      - cellmix.md
      - reproduction.md
      - performance.md
  - Reference: []  # filled by site_pages.py
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - CHANGELOG.md

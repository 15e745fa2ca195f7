site_name: tsgs
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: /site_pages.py
hooks: [docs/site_pages.py]
theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from elsewhere
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_source: false
            show_bases: false
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            heading_level: 1
            inherited_members: true
validation:
  links: {anchors: warn}
not_in_nav: /results/
nav:
  - index.md
  - fitting.md
  - choosing.md
  - studies.md
  - reports.md
  - searching.md
  - real-tables.md
  - clusters.md
  - extending.md
  - reproduction.md
  - methods.md
  - cellmix.md
  - from-r.md
  - performance.md
  - results.md
  - architecture.md

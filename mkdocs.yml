site_name: dermarket
site_description: A distributed multi-agent simulator of local electricity markets
site_dir: build/manual
strict: true
use_directory_urls: false  # so that the pages open from disk
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # they would come from the web
  icon: {logo: material/transmission-tower}
  palette: {primary: blue grey, accent: indigo}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [manual.css]
extra:
  generator: false
  polyfills: [iframe-worker.js]  # search without a server: see docs/hooks.py

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.escapeall

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

nav:
  - Start:
      - Overview: index.md
      - first-study.md
      - models.md
      - glossary.md
  - Markets:
      - two-sides.md
      - consensus.md
      - peers.md
      - utilities.md
      - clusters.md
      - disclosure.md
      - faults.md
  - Market power:
      - coalitions.md
      - withholding.md
      - formation.md
      - proposals.md
      - learning.md
      - sensitivity.md
  - Flexibility:
      - storage.md
      - day-ahead.md
      - communities.md
      - demand-response.md
      - remuneration.md
  - Grids and data:
      - grids.md
      - ac-prices.md
      - input-files.md
      - meters.md
  - Tools:
      - dashboard.md
      - watching.md
      - python.md
      - extending.md
      - scale.md
  - Evidence:
      - validation.md
      - studies.md
      - studies-market.md
      - studies-response.md
      - benchmarks.md
  - Reference:
      - scenario.md
      - file-formats.md
      - results.md
      - api.md
      - combinations.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md

# `mkdocs build` writes the manual to build/site, where index.html opens with no server or network.
site_name: epi-ocp
site_description: Optimal control for epidemic models, checked against Pontryagin's principle
site_dir: build/site
use_directory_urls: false
watch: [README.md, ocp]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Paths below are from the root of the repository: see layout.py.
hooks:
  - docs/site/layout.py
  - docs/site/mathematics.py
  - docs/site/offline.py
exclude_docs: |
  **/site/*.py
  __pycache__/

nav:
  - Start:
      - Overview: README.md
      - docs/first-model.md
      - docs/from-matlab.md
  - Manual:
      - Write a model:
          - docs/model-file.md
          - docs/groups.md
          - docs/constraints.md
          - docs/interventions.md
          - docs/today.md
          - docs/sbml.md
      - Solve and check:
          - docs/methods.md
          - docs/verdicts.md
          - docs/saved-solutions.md
          - docs/derive-and-audit.md
          - docs/transcribe.md
          - docs/convergence.md
      - Analyse and decide:
          - docs/thresholds.md
          - docs/strategies.md
          - docs/scans-and-uncertainty.md
          - docs/cluster.md
      - Plan for being wrong:
          - docs/robust.md
          - docs/replanning.md
          - docs/tradeoffs.md
      - Use data:
          - docs/fitting.md
          - docs/tables.md
      - Write it up:
          - docs/figures.md
          - docs/report.md
  - Gallery:
      - docs/gallery/index.md
      - docs/gallery/intensive-care.md
      - docs/gallery/whom-to-vaccinate.md
      - docs/gallery/when-to-lock-down.md
      - docs/gallery/tiers.md
      - docs/gallery/triggers.md
      - docs/gallery/deaths-against-cost.md
      - docs/gallery/weekly-counts.md
      - docs/gallery/next-monday.md
      - docs/gallery/two-diseases.md
      - docs/gallery/manuscript.md
      - docs/gallery/own-constraint.md
  - Reference:
      - docs/glossary.md
      - Python:
          - docs/api.md
          - docs/reference/problems.md
          - docs/reference/solving.md
          - docs/reference/equations.md
          - docs/reference/thresholds.md
          - docs/reference/economics.md
          - docs/reference/ensembles.md
          - docs/reference/planning.md
          - docs/reference/fitting.md
          - docs/reference/presenting.md
      - Command line:
          - docs/command-line.md
          - docs/reference/commands.md
  - Evidence:
      - docs/papers.md
      - docs/benchmarks.md
      - docs/limits.md
  - Inside:
      - docs/mathematics.md
      - docs/architecture.md
      - CONTRIBUTING.md

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    primary: teal
    accent: deep orange
extra_css: [docs/site/style.css]
extra:
  generator: false
  polyfills: [docs/site/iframe-worker.js]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-.,:()\[\]="]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/members.py]
            filters: ["!^_", "!^blocks$"]
            docstring_section_style: list
            signature_crossrefs: true
            show_labels: false
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            members_order: source

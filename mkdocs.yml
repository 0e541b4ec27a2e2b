# `mkdocs build` writes the manual into site/, and `mkdocs serve` shows it.
site_name: pandapower-mcse
site_description: State estimation for distribution grids with too few meters
strict: true
use_directory_urls: false # so that site/index.html also works without a server

# The pages stay where the repository has them. The hook adds them, and this folder has the rest.
docs_dir: docs/site
hooks: [docs/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, docs, tutorials]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [extra.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            extensions: [docs/site_defaults.py:DefaultValues]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

nav:
  - Overview: README.md
  - Getting started: docs/getting-started.md
  - Guides:
      - Estimating one moment: docs/snapshots.md
      - Moving from WLS: docs/moving-from-wls.md
      - From an export to a report: docs/exports.md
      - Time series and live use: docs/time-series.md
      - Cross-validation: docs/cross-validation.md
      - Checking the grid model: docs/model-check.md
      - Learning from history: docs/history.md
      - Three phases: docs/three-phases.md
      - Laterals, neutrals and OpenDSS: docs/conductors.md
      - Safe limits and hosting capacity: docs/envelopes.md
  - Tutorials:
      - tutorials/1_first_estimate.md
      - tutorials/2_methods.md
      - tutorials/3_trust.md
      - tutorials/4_a_day.md
      - tutorials/5_your_grid.md
      - tutorials/6_check_the_model.md
      - tutorials/7_three_phases.md
      - tutorials/8_opendss.md
      - tutorials/9_envelopes.md
  - Reference:
      - API: docs/api.md
      - Method: docs/method.md
      - Assumptions: docs/assumptions.md
      - Benchmarks: docs/benchmarks.md
      - Glossary: docs/glossary.md
      - Changelog: CHANGELOG.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md

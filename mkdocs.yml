site_name: mortlaw
site_description: Mortality models in one line
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Fit:
      - Fit a law: index.md
      - The formula language: formulas.md
      - The laws: laws.md
      - Age-by-year models: age-by-year.md
      - What each model offers: models.md
      - Compare models: comparing.md
      - Standard errors: standard-errors.md
      - Graduate: graduation.md
  - Use:
      - Forecast: forecasts.md
      - Life tables: life-tables.md
      - Price: pricing.md
      - Compare populations: demography.md
      - Study a portfolio: lives.md
      - Read a file: data.md
      - Many fits, saved fits, the shell: workflows.md
  - Look up:
      - Glossary: glossary.md
      - Coming from R: from-r.md
      - Changelog: changelog.md
      - Methods: methods.md
      - Benchmarks: benchmarks.md
      - API reference: api.md
      - Architecture: architecture.md
markdown_extensions:
  - tables
  - fenced_code
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/true_signatures.py]
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: false
            filters: ["!^_"]

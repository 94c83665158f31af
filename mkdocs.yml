site_name: regen-jax
site_description: On-line parameter estimation from brief excitation
strict: true
exclude_docs: "*.py"

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/signatures.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              ignore_init_summary: true
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Equations and plants: plants.md
  - glossary.md
  - Guides:
      - method.md
      - choosing.md
      - studies.md
      - scenarios.md
      - samples.md
      - compensation.md
      - changing.md
      - logs.md
      - Real logs: real-logs.md
      - systems.md
      - observers.md
      - log-files.md
      - firmware.md
      - extending.md
      - scaling.md
  - Gallery:
      - gallery/index.md
      - gallery/pendulum.md
      - gallery/motor.md
      - gallery/wing-rock.md
      - gallery/arm.md
      - gallery/rao-garnier.md
      - gallery/input-design.md
      - gallery/battery.md
      - gallery/sensorless.md
  - Reference:
      - api.md
      - reference/estimators.md
      - reference/simulation.md
      - reference/studies.md
      - reference/samples.md
      - reference/export.md
      - reference/plot.md
      - reference/files.md
      - reference/settings.md
      - reference/signals.md
      - reference/drem.md
      - reference/generator.md
      - reference/laws.md
      - reference/stages.md
      - formats.md
      - limits.md
  - About:
      - benchmarks.md
      - architecture.md

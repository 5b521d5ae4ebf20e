site_name: odrl_torch
use_directory_urls: false
validation: { omitted_files: warn, anchors: warn }
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [theme/site.css]
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [docs/theme/docstrings.py]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters:
              - "!^_"
              # Methods by which the library's own parts call each other.
              - "!^(check_features|check_settings|estimated_seconds|fit_sample|fitted_scorer)$"
              - "!^(fit_size|holding|trainer_settings)$"
              - "!^(chunks|conditions|meaning|overlap_weight_spread|own|table_width)$"
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
nav:
  - Start: index.md
  - The method: method.md
  - Your study:
      - Input and limits: input.md
      - Tailoring: tailoring.md
      - Costs, budgets and arms: decisions.md
      - Survival and missing outcomes: survival.md
      - Doses and prices: doses.md
      - Several stages: stages.md
      - Text columns: text.md
      - Images and tokens: deep.md
  - The rule:
      - Choosing a class: choosing-a-rule.md
      - The net: net.md
      - Trees: trees.md
      - Linear and kernel rules: linear-and-kernel.md
      - Effects: effects.md
      - Nuisance models: nuisances.md
  - Judging it:
      - Evaluation: evaluation.md
      - Hidden confounding: sensitivity.md
  - Using it:
      - Command line: command-line.md
      - Saved models: format.md
      - ONNX: export.md
      - Lightning: lightning.md
      - Losses: losses.md
      - Devices: devices.md
  - Benchmarks:
      - How they are run: benchmarks.md
      - The default beside its peers: benchmarks/accuracy.md
      - Rule classes: benchmarks/classes.md
      - Trees: benchmarks/trees.md
      - Coverage of intervals: benchmarks/coverage.md
      - Budgets and arms: benchmarks/decisions.md
      - Survival: benchmarks/survival.md
      - Stages: benchmarks/stages.md
      - Doses: benchmarks/doses.md
      - Images: benchmarks/deep.md
      - Text: benchmarks/text.md
      - Speed: benchmarks/speed.md
      - Files and memory: benchmarks/tables.md
      - The paper's comparison: paper.md
  - API reference: reference.md
  - Architecture: architecture.md

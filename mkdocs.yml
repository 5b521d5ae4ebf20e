site_name: odrl_torch
use_directory_urls: false
validation: { omitted_files: warn, anchors: warn }
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
extra_css: [theme/site.css]
hooks: [docs/theme/navigation.py]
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
              - "!^(check_features|check_settings|fit_sample|fitted_scorer|trainer_settings)$"
              - "!^(first_stage|policy_state|trained|hold_constant_unit|shown|used|columns|bound|draw)$"
              - "!^(beats|comparable|independent|refitted)$"
              - "!^(chunks|conditions|meaning|overlap_weight_spread|own|table_width)$"
markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - tables
nav:
  - Start: index.md
  - Guides:
      - A trial: guides/trial.md
      - Records, and external validation: guides/validation.md
      - Side effects and equity: guides/side-effects.md
      - A campaign with money: guides/campaign.md
      - A dose: guides/dose.md
      - Survival with competing risks: guides/survival.md
      - Several stages: guides/stages.md
      - An offer that some refuse: guides/offers.md
      - Retraining on logs: guides/logs.md
      - Your own model in Lightning: guides/lightning.md
  - The method:
      - Overview: method.md
      - Nuisance models: nuisances.md
      - Effects: effects.md
      - Choosing a rule: choosing-a-rule.md
      - The net: net.md
      - Trees: trees.md
      - Linear and kernel rules: linear-and-kernel.md
      - Tailoring: tailoring.md
      - Evaluation: evaluation.md
      - Hidden confounding: sensitivity.md
      - Costs, limits and arms: decisions.md
      - Doses and prices: doses.md
      - Censored and missing outcomes: survival.md
      - Several decisions: stages.md
  - Reference:
      - Input: input.md
      - Text columns: text.md
      - Images and tokens: deep.md
      - Command line: command-line.md
      - Lightning: lightning.md
      - Losses: losses.md
      - Devices: devices.md
      - Saved models: format.md
      - ONNX: export.md
      - Public names: reference.md
      - Architecture: architecture.md
  - Benchmarks:
      - How they are run: benchmarks.md
      - The default beside its peers: benchmarks/accuracy.md
      - Rule classes and caution: benchmarks/classes.md
      - Coverage of intervals: benchmarks/coverage.md
      - Limits and arms: benchmarks/decisions.md
      - Survival: benchmarks/survival.md
      - Stages: benchmarks/stages.md
      - Doses: benchmarks/doses.md
      - Images and text: benchmarks/deep.md
      - Public studies: benchmarks/studies.md
      - Speed and memory: benchmarks/speed.md
      - The paper's comparison: paper.md

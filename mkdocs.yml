site_name: pl_uhlmann
use_directory_urls: false # so that site/index.html opens without a server
nav:
  - Overview: index.md
  - Tutorials:
      - Train on a fidelity: training.md
      - How the circuit works: circuit.md
      - Estimates, copies and costs: access-models.md
      - The fidelity of a measured state: counts.md
      - From the simulator to a QPU: hardware.md
      - Let the states choose the degree: degree.md
      - Long chains as MPS: long-chains.md
      - Noisy and thermal chains: noisy-chains.md
      - Compare channels and measured states: channels.md
      - Protocols: protocols.md
      - Recipes: recipes.md
  - Notebooks: [] # filled from demos/ by the hooks
  - Reference:
      - The fidelity measurement: measurement.md
      - Conventions: conventions.md
      - Devices: devices.md
      - Limits: limits.md
      - Performance: performance.md
      - API: api.md
  - Proofs and design:
      - The paper: paper.md
      - Derivations: derivations.md
      - Bounds of the shallow method: shallow-bounds.md
      - Architecture: architecture.md
theme:
  name: material
  font: false # no fonts from the network
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [assets/site.css]
hooks: [.ci/site_hooks.py]
markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - toc:
      permalink: true
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            # Otherwise each line of a Returns section becomes a result of its own.
            docstring_options: {returns_multiple_items: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true

site_name: pl_uhlmann
nav:
  - Getting started: index.md
  - The fidelity measurement: measurement.md
  - Conventions: conventions.md
  - Access models: access-models.md
  - Protocols: protocols.md
  - The paper: paper.md
  - Derivations: derivations.md
  - Devices: devices.md
  - Performance: performance.md
  - Limits: limits.md
  - Architecture: architecture.md
  - API: api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true

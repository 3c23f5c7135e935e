# The hook runs `make lint`, so it has the very tools and versions that CI has.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the layers of imports
        entry: make lint
        language: system
        types_or: [python, jupyter, toml]
        pass_filenames: false

"""The simulators, one a folder. `api` is the way in, and `base` says what each must do."""

"""From YAML files to a plan.

Start with `plan.py`. It reads files (`files`, `yaml_text`, `parameters`), compiles steps, `guards` and the `recipe`
against a `bench`, and walks the result in a `rehearsal`; `foresight` then tries its calibrations.
"""
